import itertools
import re

from jaxepi import progress


def test_a_loop_of_the_same_kind_divides_the_outer_one_and_any_other_is_silent(monkeypatch, capsys):
    monkeypatch.setattr(progress.time, "monotonic", itertools.count(step=100).__next__)
    for _ in progress.track(range(2), "paths"):
        for label in ("fit", "paths"):
            list(progress.track(range(5), label))
    shown = re.findall(r"(\w+): (\d+)%", capsys.readouterr().err)
    assert list(dict.fromkeys(shown)) == [("paths", str(share)) for share in range(10, 100, 10)]
