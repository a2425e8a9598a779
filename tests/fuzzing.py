"""Property tests of parsers: any bytes give a result or a named error, quickly and in bounded memory."""

import itertools
import re
import resource
import time
import warnings

import hypothesis
from hypothesis import strategies as st

from ccns_core.errors import InputError

QUICK_EXAMPLES = 40
EXAMPLES_A_SEED = 500
MAX_CPU_S = 2.0
MAX_GROWTH_KIB = 500 * 1024

_NUMBERS = [b"0", b"-1", b"nan", b"inf", b"1e999", b"1e300", b"1e-320", b"2147483648", b"9" * 30, b"9" * 5000]
_WORDS = [b"", b"null", b"true", b"[]", b"{}", b'""', b"[[1]]", b'"\\u0000"', b"*a", b"&a", b"!!set"]
_MARKS = [bytes([mark]) for mark in b"\0\xff\n\r\t \"'#,;:.=-[]{}<>(\\"] + ["é٣\u2028".encode()]
_TOKEN = re.compile(rb'"[^"\n]*"|[\w.+-]+')
_PIECES = st.sampled_from(_NUMBERS + _WORDS + _MARKS) | st.binary(max_size=4)


@st.composite
def damaged(draw, content):
    """A valid file with a few values replaced, or bytes overwritten, cut out, put in or repeated."""
    # Hypothesis favours small integers, which would leave the end of a file alone.
    place = draw(st.randoms(use_true_random=True)).randrange
    for edit in draw(
        st.lists(st.sampled_from(["value", "value", "over", "cut", "put", "repeat"]), max_size=4)
    ):
        start = end = place(len(content) + 1)
        piece = draw(_PIECES)
        if edit == "value" and (tokens := list(itertools.islice(_TOKEN.finditer(content), 5000))):
            start, end = tokens[place(len(tokens))].span()
        elif edit == "over":
            end = start + len(piece)
        elif edit == "cut":
            end, piece = start + draw(st.sampled_from([1, 8, 80, len(content)])), b""
        elif edit == "repeat":
            piece = (piece[:30] or content[start : start + 30]) * draw(st.sampled_from([2, 300, 20_000]))
        content = content[:start] + piece + content[end:]
    return content


class Fuzzer:
    """Runs a few examples, or with `seconds` one seed after another until that CPU time is spent."""

    def __init__(self, folder, seconds):
        self.folder, self.seconds = folder, seconds
        self.examples, self.refused, self.spent_s = 0, 0, 0.0

    def __call__(self, read, samples):
        """Give `read` the path of damaged copies of the samples, which are contents by file name."""
        for name, content in samples.items():
            (self.folder / name).write_bytes(content)
            read(self.folder / name)

        def check(file):
            name, content = file
            (self.folder / name).write_bytes(content)
            try:
                read(self.folder / name)
            except InputError as error:
                assert name in str(error)
                self.refused += 1
            finally:
                (self.folder / name).write_bytes(samples[name])

        files = [st.tuples(st.just(name), damaged(content)) for name, content in samples.items()]
        noise = st.tuples(st.sampled_from(list(samples)), st.binary())
        self.run(st.one_of(*files, noise), check)

    def run(self, strategy, check):
        """Call `check` with each example of a strategy."""

        def bounded(example):
            self.examples += 1
            began, peak = time.process_time(), _peak_kib()
            check(example)
            assert time.process_time() - began < MAX_CPU_S
            assert _peak_kib() - peak < MAX_GROWTH_KIB

        settings = hypothesis.settings(
            max_examples=EXAMPLES_A_SEED if self.seconds else QUICK_EXAMPLES,
            phases=[hypothesis.Phase.generate],
            database=None,
            deadline=None,
            report_multiple_bugs=False,
            suppress_health_check=list(hypothesis.HealthCheck),
        )
        began = time.process_time()
        # Or this warning, about a large failing example, would take the failure's place.
        warnings.filterwarnings("ignore", "Generating overly large repr")
        failures = []
        for seed in itertools.count():
            try:
                hypothesis.seed(seed)(settings(hypothesis.given(strategy)(bounded)))()
            except Exception as failure:  # go on, so that one long run shows every fault
                failure.add_note(f"Seed {seed}")
                failures.append(failure)
            self.spent_s = time.process_time() - began
            if self.spent_s >= self.seconds:
                break
        if failures:
            raise ExceptionGroup(f"{len(failures)} of {seed + 1} seeds failed", failures)


def _peak_kib():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
