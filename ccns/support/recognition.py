"""Results with no checksum on record, known by their content: those of a killed job, or of release 0.1.0."""

import re
from html import escape
from pathlib import Path

_HEAD_BYTES = 2**15

_OUR_COLUMNS = (
    rb"\A(x,y,flux,sigma_x,sigma_y,flags,sigma_flux,|file,frame,time_utc,solved,|case,(.*,)?seed,status,"
    rb"|table,case,quantity,paper,|centroider,(sweep|phase_px),|finder,|snr_from,snr_to,|SNR from,"
    rb"|image,slew_deg_per_s,stars,|axis,bias_arcsec,|slew_from_deg_per_s,|stars_from,stars_to,"
    rb"|(.*,)?cases_ok\b|time_s,radial_m,along_m,cross_m\b)"
)
_STEM = r"s\d+_f\d+"
# The first pattern that fits a file's whole name says what its beginning must hold.
_MARKS = {
    r".*\.(json|ecsv)": rb'format"?: "?ccns-',
    r".*\.csv": _OUR_COLUMNS,
    r".*\.(oem|tdm)": rb"\nORIGINATOR = CCNS\n",
    r".*\.html": rb'initial-scale=1"><link rel="icon" href="data:,"><title>',
    r"(frame|windows)-\d+-\d+\.npz": rb"(?s)\APK.{28}(counts|windows)\.npy",
    r".*\.state": rb"(?s)\A.{32}\x80\x05",  # A signature, then a pickle.
    r".*\.maps\.fits": rb"XTENSION= 'IMAGE",
    rf"{_STEM}\.mask\.fits": rb"ZIMAGE  = +T",
    rf"{_STEM}\.noise-free\.fits": rb"BUNIT   = 'electron'",
    rf"{_STEM}\.fits": rb"CREATOR = 'ccns",
    rf"{_STEM}\.txt": rb"\A\d( [01]\.\d{6})+\n",
    r"data\.yaml": rb"\A# Written by ccns",
    rf"{_STEM}\.tiff": rb"\AII\*\x00",
    rf"({_STEM}|preview)\.png": rb"(?s)\A\x89PNG.{33}IDAT",
    r".*\.png": rb"(?s)Matplotlib.*pHYs\x00\x00\x10\xeb",  # At our 110 dots per inch.
}

_RUN = (
    "summary.json report.html scenario.toml orbit.oem beacons.oem measurements.tdm measurements.ecsv "
    "fixes.ecsv realtime.ecsv unfinished.json unfinished.state recording/recording.json recording/rig.json "
    "recording/briefing.json recording/frame-[0-9]*.npz recording/windows-[0-9]*.npz"
)
_SET = (
    "manifest.json preview.png truth/images.ecsv truth/coco.json truth/rig.json truth/s[0-9]*_f[0-9]*[0-9].* "
    "frames/s[0-9]*_f[0-9]*[0-9].*"
)
_BENCH = (
    "report.html accuracy.csv s_curve.csv detection.csv flux_e.png psf_sigma_px.png smear_px.png "
    "neighbour_fwhm.png s_curve.png detection.png"
)
_PAPER = "report.html paper.csv scenario.toml figures/figure[01][0-9].png"
_TRACKER = "report.html images.csv axes.csv slew.csv stars.csv axes.png slew.png stars.png"
# A file that says which job of release 0.1.0 wrote its folder, the words that say so, and that job's files.
_RELEASED = [
    ("summary.json", b"ccns-summary", _RUN),
    ("unfinished.json", b"ccns-unfinished-run", _RUN),
    ("manifest.json", b"ccns-image-set", _SET),
    ("manifest.json", b'"pointing": "sequence"', "sequence.json rig.json briefing.json"),
    ("sweep.json", b"ccns-sweep", "sweep.json sweep.csv report.html cases/case_[0-9]*.json"),
    ("report.html", b"<title>Agreement with", _PAPER),
    ("report.html", b"<title>Centroiding bench", _BENCH),
    ("report.html", b"<title>Centroids against", "report.html score.csv score.png"),
    ("report.html", b"<title>Star tracker against", _TRACKER),
]


def released_names(folder: Path) -> list[str]:
    """Patterns of the files that release 0.1.0, which kept no record, may have written in a folder."""
    names = [
        name for file, words, text in _RELEASED if words in _head(folder / file) for name in text.split()
    ]
    if "sweep.json" in names:
        plotted = re.findall(r"<figcaption>(\w+): large marks", _report(folder))
        names += [f"plots/{result}.png" for result in plotted]
    # A calibration is the user's if the run made none, or if it has the plot that `ccns calibrate` adds.
    made_none = "self_calibrate = false" in _report(folder) or (folder / "calibration.png").exists()
    return names + ["calibration.json"] * ("summary.json" in names and not made_none)


def is_recognised(path: Path) -> bool:
    """Whether a file holds what ccns writes under its name."""
    if path.name == "scenario.toml":  # Users edit these, so it must be the very text that its report lists.
        return f"<pre>{escape(path.read_text('utf-8', 'replace'))}</pre>" in _report(path.parent)
    mark = next((mark for pattern, mark in _MARKS.items() if re.fullmatch(pattern, path.name)), None)
    return mark is not None and re.search(mark, _head(path)) is not None


def _head(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def _report(folder: Path) -> str:
    path = folder / "report.html"
    return path.read_text("utf-8", "replace") if is_recognised(path) else ""
