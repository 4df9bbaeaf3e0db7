"""Judge the promises on seeded random plants and requests.

The cases and the judge are those of tests/test_promises.py. To see one case again, pass its seed
as --start with --count 1. The exit code is 1 if there is a fault. Odd seeds add dynamic
controllers, several plants, failures, delays and a direct term, unless --kind says otherwise.
"""

import signal
import sys
from collections import Counter
from collections.abc import Iterator

from common import Row, parser_for, prepare, print_header, print_row, report
from joblib import Parallel, delayed
from promise_cases import Case, random_case
from promise_judge import Verdict, judge
from wide_cases import WideCase, wide_case

HANG_SECONDS = 30

Trial = tuple[Case | WideCase, Verdict]


class Hang(BaseException):
    """Not an Exception, so that nothing on the way catches it."""


def give_up(*_: object) -> None:
    raise Hang


def run(seed: int, kind: str, time_limit: float) -> Trial:
    prepare()
    is_wide = kind == "wide" or (kind == "both" and seed % 2)
    case, patience = (wide_case if is_wide else random_case)(seed), 2 * time_limit + HANG_SECONDS
    signal.signal(signal.SIGALRM, give_up)
    signal.setitimer(signal.ITIMER_REAL, patience)
    try:
        return case, judge(case, time_limit, repeat=seed % 8 == 0)
    except Hang:
        return case, Verdict("hang", seconds=patience, faults=[f"no return in {patience:g} s"])
    except Exception as error:
        return case, Verdict("not judged", faults=[f"the check itself raised {error!r}"])
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def seeds_of(trials: list[Trial]) -> str:
    seeds = ", ".join(str(case.seed) for case, _ in trials[:20]) + ", …" * (len(trials) > 20)
    return f"{len(trials)} (seeds {seeds})" if trials else "0"


def tally(words: list[str]) -> str:
    return ", ".join(f"{count} {word}" for word, count in Counter(words).most_common())


def summary(trials: list[Trial]) -> Iterator[Row]:
    faulty = [(case, verdict) for case, verdict in trials if verdict.faults]
    yield Row(f"faulty runs of {len(trials)}", seeds_of(faulty), "0", not faulty)
    for built in ("feasible", "open", "infeasible"):
        outcomes = [verdict.outcome for case, verdict in trials if case.built == built]
        yield Row(f"requests built {built}", tally(outcomes))
    results = [(case, verdict) for case, verdict in trials if verdict.outcome == "result"]
    yield Row("statuses", tally([verdict.detail for _, verdict in results]))
    for kind, name in (("none", "no certificate"), ("loose", "a certificate looser than 0.1%")):
        chosen = [(case, verdict) for case, verdict in results if verdict.certificate == kind]
        for zero, where in ((False, "other plants"), (True, "plants with an optimum of 0")):
            some = [trial for trial in chosen if ("optimum 0" in trial[0].traits) == zero]
            yield Row(f"{name}, {where}", seeds_of(some))
    failed = [t for t in trials if (t[0].built, t[1].outcome) == ("feasible", "SynthesisError")]
    yield Row("`SynthesisError` on a request built feasible", seeds_of(failed))
    case, verdict = max(trials, key=lambda trial: trial[1].seconds)
    yield Row("slowest run", f"{verdict.seconds:.2f} s (seed {case.seed})")


def main() -> int:
    parser = parser_for(__doc__)
    parser.add_argument("--start", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--kind", choices=["plain", "wide", "both"], default="both")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--time-limit", type=float, default=3, help="seconds for each solve")
    parser.add_argument("--all", action="store_true", help="print the runs without a fault too")
    arguments = parser.parse_args()
    seeds = range(arguments.start, arguments.start + arguments.count)
    jobs = (delayed(run)(seed, arguments.kind, arguments.time_limit) for seed in seeds)
    print_header("seed", "case", "outcome", "seconds", "faults")
    trials = []
    for case, verdict in Parallel(arguments.jobs, return_as="generator")(jobs):
        trials.append((case, verdict))
        if verdict.faults or arguments.all:
            outcome, faults = f"{verdict.outcome}: {verdict.detail}", "; ".join(verdict.faults)
            print_row(case.seed, case, outcome, f"{verdict.seconds:.2f}", faults)
        if len(trials) % 100 == 0:
            print(f"{len(trials)} of {len(seeds)} done", file=sys.stderr)
    return int(not report(summary(trials)))


if __name__ == "__main__":
    sys.exit(main())
