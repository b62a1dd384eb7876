from gpgraph.cli import main

main()
