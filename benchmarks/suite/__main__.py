"""The default model beside the best peer, on every case of the suite."""

import argparse

from benchmarks.suite.problems import DEVELOPMENT, ENGINEERING, ENGINEERING_RESERVED, RESERVED, cases
from benchmarks.suite.scoring import scores_table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reserved", action="store_true", help="the third that is kept for reporting, not for design")
    parser.add_argument("--engineering", action="store_true", help="problems with ratios, regimes and many inputs")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1], help="one design of each case for each")
    arguments = parser.parse_args()
    development, reserved = (ENGINEERING, ENGINEERING_RESERVED) if arguments.engineering else (DEVELOPMENT, RESERVED)
    print(scores_table(cases(reserved if arguments.reserved else development, arguments.seeds)))


if __name__ == "__main__":
    main()
