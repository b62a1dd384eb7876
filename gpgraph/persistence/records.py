"""The two kinds of entry in the saved schema."""

from collections.abc import Mapping
from dataclasses import dataclass


class Record:
    """How a dataclass, a named tuple or an estimator is saved.

    Args:
        saved_as: its name in a file.
        kind: the class.
        **attributes: for each key in a file, the attribute that it holds.

    The name and the keys are the format, and never change. Classes and attributes may be renamed freely. A key may be
    added if its attribute has a default, which older files then get.
    """

    def __init__(self, saved_as: str, kind: type, /, **attributes: str) -> None:
        self.saved_as = saved_as
        self.kind = kind
        self.attributes = attributes

    def read(self, value: object) -> dict[str, object]:
        """The contents of an instance, by key."""
        return {key: getattr(value, attribute) for key, attribute in self.attributes.items()}

    def by_attribute(self, contents: Mapping[str, object]) -> dict[str, object]:
        return {self.attributes[key]: value for key, value in contents.items()}


@dataclass(frozen=True)
class Recipe:
    """How a GPyTorch module is saved: by its constructor's arguments, and its hyperparameters with their priors.

    Attributes:
        saved_as: its name in a file.
        kind: the class.
        arguments: the constructor's arguments, separated by spaces. Each is read from the attribute of that name.
    """

    saved_as: str
    kind: type
    arguments: str = ""


def recipe(kind: type, arguments: str = "") -> Recipe:
    """The recipe of a public class, whose name is already a promise."""
    return Recipe(kind.__name__, kind, arguments)
