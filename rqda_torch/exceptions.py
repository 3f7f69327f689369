"""Warnings that a program may want to filter or to inspect."""

__all__ = ["UnreadableImagesWarning"]


class UnreadableImagesWarning(UserWarning):
    """Some image files were left out. `problems` says what is wrong with each."""

    def __init__(self, problems: list[str]) -> None:
        super().__init__(problems)
        self.problems = problems

    def __str__(self) -> str:
        others = len(self.problems) - 1
        return f"left out what could not be read: {self.problems[0]}" + (
            f", and {others:,} more" if others else ""
        )
