"""Dense, Kronecker, sparse and polynomial algebra, with closed-form derivatives. Internal."""
