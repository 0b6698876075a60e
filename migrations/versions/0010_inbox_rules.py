"""The rules for points made in SQL, which are all in sql/schema/. No table changes."""

revision = "0010"
down_revision = "0009"


def upgrade() -> None:
    pass
