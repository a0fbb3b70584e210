"""How a file was read."""

from dataclasses import dataclass, field


@dataclass
class Account:
    """`facts` are what `dnopt check` prints, by topic. `notes` need a second look, and become a warning."""

    where: str
    facts: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
