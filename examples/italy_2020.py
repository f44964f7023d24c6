"""Fits a quarantine model with a delay to Italy's counts of spring 2020.

    python examples/italy_2020.py dpc-covid19-ita-andamento-nazionale.csv [plot.png]

The file is the national series of the Dipartimento della Protezione Civile (CC BY 4.0), in the repository
pcm-dpc/COVID-19. It is not shipped here.
"""

import sys
from pathlib import Path

import pandas as pd

import jaxepi as je

LIMITS = """What this fit does not show:
- The counts are running stocks, and their residuals follow each other. The intervals are much too narrow.
- tau is how long people stayed on the register, which waited for two negative tests. It is no infectious period.
- Detection is held constant while testing grew manyfold, and kappa and gamma are assumed. R0 and I rest on that.
- The fall in beta is a description. It does not show what caused it, and the fit is no forecast."""


def fit_spring(path: str):
    """The fit to the days up to the end of May."""
    table = pd.read_csv(path)
    return je.fit(
        Path(__file__).with_name("quarantine.toml"),
        table[table["data"] < "2020-06-01"],
        observe={"isolamento_domiciliare": "home", "totale_ospedalizzati": "hospital"},
        free="I0,hospital,beta0,beta1,turn,width,share,easing,discharge,tau",
        bounds={"share": (0, 1), "tau": (5, 60), "width": (1, 30)},
        likelihood="negbin",
        scale_each=True,
        derived={"R_after": "beta1 / (kappa + gamma)"},
    )


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3) or not Path(sys.argv[1]).is_file():
        sys.exit(__doc__)
    result = fit_spring(sys.argv[1])
    print(result, LIMITS, sep="\n\n")
    if len(sys.argv) == 3:
        result.plot(sys.argv[2])
