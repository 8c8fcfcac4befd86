"""How often each warning about times fires: on honest random schedules, and on those with its own fault."""

import argparse
from collections import Counter

from benchmarks.common import FIRST_SEED, show
from tests.schedules import FAULTY, HONEST, WARNINGS, raised


def main(count: int) -> None:
    kinds = [*WARNINGS, "other"]
    for title, schedules in (("Honest", HONEST), ("Faulty", FAULTY)):
        counts = {
            one: Counter(kind for seed in range(count) for kind in raised(one, FIRST_SEED + seed)) for one in schedules
        }
        rows = [[one.__name__, *(f"{found[kind] / count:.1%}" for kind in kinds)] for one, found in counts.items()]
        show(f"{title} schedules, {count} of each kind", ["schedule", *kinds], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=2000)
    main(parser.parse_args().series)
