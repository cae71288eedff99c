"""Writes the table of what each streaming method can do into docs/methods.md: `python -m benchmarks.abilities`."""

import re
from pathlib import Path

from ssqp_stream.solvers.abilities import Ability
from ssqp_stream.solvers.select import STREAM_METHODS

PAGE = Path(__file__).parents[1] / "docs/methods.md"
COLUMNS = {
    'Curves, standard errors, `l2 = "auto"`': Ability.QUADRATIC_MODEL,
    "Group constraints": Ability.GROUPS,
    "`group_l1`": Ability.GROUP_LASSO,
    '`memory = "auto"` or a duration': Ability.DRIFT,
    "Several outputs": Ability.OUTPUTS,
    "`key`": Ability.KEYS,
    "Sparse rows": Ability.SPARSE,
    "Over 1,024 columns": Ability.MANY_COLUMNS,
    "Over 2,048 variables": Ability.WIDE,
    "Your own objective": Ability.OWN_OBJECTIVE,
}


def with_table(page):
    rows = [["Method", *COLUMNS], ["---"] * (len(COLUMNS) + 1)]
    for entry in STREAM_METHODS:
        rows.append([entry.label, *("Yes" if ability in entry.abilities else "" for ability in COLUMNS.values())])
    table = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    return re.sub(r"(?s)(?<=<!-- abilities -->\n).*?(?=<!-- end of abilities -->)", f"\n{table}\n", page)


if __name__ == "__main__":
    PAGE.write_text(with_table(PAGE.read_text()))
