"""Writes docs/reference/papers.md from the JSON of `jaxepi check`, read on standard input."""

import json
import sys
from collections import Counter

PAPERS = {
    "0": "Global and Stochastic Stability of SIQR epidemic model and the stability of the model with age (2015)",
    "1": "Mathematical Analysis of Multicompartment Epidemic Model (2018)",
    "2": "Mathematical Analysis and Stochastic Stability of Nonlinear Epidemic Model with Incidence Rate (2020)",
    "3": "Stochastic Stability and Impulsive Vaccination of Multicompartment Nonlinear Epidemic Model with "
    "Incidence Rate",
    "4": "Global Stability and Spatial Spread of the Nonlinear Epidemic Model (with R. F. Lazhar)",
}
INTRODUCTION = """# The claims of five papers

jaxepi began with five papers by L. Chahrazed. Each claim is checked as printed, under the reading given where our copy
is ambiguous. The readings, and the statements marked `corrected`, are model-made and are not the authors'. A supported
claim withstood the search, which is no proof. With seed {seed}: {tally}.

```text
jaxepi check --json --html report.html | python scripts/papers_page.py > docs/reference/papers.md
```

The report has each counterexample's values, plot and command. The [claim files](../../jaxepi/catalog/claims) have the
formulas and ranges."""

found = json.load(sys.stdin)
counts = Counter(claim["verdict"] for claim in found["claims"])
tally = ", ".join(f"{number} {verdict}" for verdict, number in counts.most_common())
print(INTRODUCTION.format(seed=found["run"]["seed"], tally=tally))
for paper, title in PAPERS.items():
    print(f"\n## {title}\n\n| Id | Where | Claim | Verdict | Evidence |\n|---|---|---|---|---|")
    for claim in (claim for claim in found["claims"] if claim["id"].startswith(f"{paper}.")):
        statement = claim["statement"] + (f" Reading: {claim['reading']}" if claim["reading"] else "")
        evidence = (
            f"{claim['met']:,} points, {claim['undecided']} undecided"
            if claim["verdict"] == "supported"
            else claim["evidence"]
        )
        cells = claim["id"], claim["source"], statement, claim["verdict"], evidence
        print("| " + " | ".join(cell.replace("*", r"\*").replace("<", "&lt;") for cell in cells) + " |")
