"""Every command's options, declared once: a field is both a flag and a config key. Imports nothing heavy."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator


def _join_list(value: object) -> object:
    """A config may write `[A, B]` where the command line has `A,B`."""
    return ",".join(map(str, value)) if isinstance(value, list) else value


def _none_for_dash(value: object) -> object:
    """`-o -` means standard output, as does no `-o` at all."""
    return None if str(value) == "-" else value


Text = Annotated[str, BeforeValidator(_join_list)]
Output = Annotated[Path | None, BeforeValidator(_none_for_dash)]
Transform = Literal["log", "sqrt", "box-cox", "auto"] | None

# The panels of --help.
OUTPUT = "Output"
MODEL = "Model"
FILES = "Reading the files"
RUNNING = "Running"

# The options that name files.
INPUTS = ("edges", "nodes", "readings", "junctions", "features", "model", "resume")
PICTURES = ("plot", "reliability", "variogram", "effects")
OUTPUTS = ("output", "save", "report", *PICTURES)

COUNTS = ("poisson", "negative-binomial", "binomial")  # the likelihoods of whole numbers
LEVEL = 0.95  # the probability of an interval, unless --level gives another
_MOST_STEPS = 100_000  # of a forecast; more would be a typing error

_KERNEL_HELP = (
    "How similarity fades along the graph: matern (the default), diffusion, random-walk, inverse-cosine, "
    "regularized-laplacian, bandlimited, band-reject, polynomial or autocorrelation."
)
_TRANSFORM_HELP = "For readings that are skewed or cannot be negative. Results stay in the readings' units."
_LEVEL_HELP = "The probability of the interval from lower to upper."


def names(text: str | None) -> list[str]:
    """The names in a flag such as `A,B`."""
    return [name.strip() for name in (text or "").split(",") if name.strip()]


def flag(name: str) -> str:
    """A field's name as it is typed on the command line."""
    return f"--{name.replace('_', '-')}"


def option(default: object, description: str, panel: str = MODEL, short: str | None = None, **limits: Any) -> Any:
    """A field that is a flag. `limits` are pydantic's, such as `ge`."""
    return Field(default, description=description, json_schema_extra={"panel": panel, "short": short}, **limits)


def argument(description: str, default: object = ...) -> Any:
    """A field that is given by position."""
    return Field(default, description=description, json_schema_extra={"argument": True})


class Job(BaseModel):
    """The options of every command."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        coerce_numbers_to_str=True,
        allow_inf_nan=False,
        defer_build=True,  # only the chosen command's validator is ever built
    )
    runner: ClassVar[str]  # "module.function" within this package

    output: Output = option(
        None,
        "The table of results: CSV, TSV, xlsx, Parquet, GeoJSON or GeoPackage. By default it is printed.",
        OUTPUT,
        "-o",
    )
    seed: int = option(0, "Fixes every random choice.", RUNNING, ge=0, lt=2**32)

    def paths(self, options: Iterable[str]) -> dict[str, Path]:
        """The files that the job names under any of these options, by option."""
        given = {name: getattr(self, name, None) for name in options}
        # EDGES is text, as it may be knn:8. Other text is no file: the --model of regress is a kind of model.
        return {
            name: Path(value) for name, value in given.items() if value and (name == "edges" or isinstance(value, Path))
        }


class ReadingFiles(Job):
    """The options of every command that reads a table."""

    node: Text | None = option(None, "The column of node ids, if its name is unusual.", FILES)
    encoding: str | None = option(None, "The code page of files that are not Unicode, such as cp1250.", FILES)
    delimiter: str | None = option(None, "What separates the columns: one character, or tab or space.", FILES)
    decimal: Literal[".", ","] | None = option(None, "The decimal mark: a point or a comma.", FILES)
    dates: Literal["dmy", "mdy", "ymd"] | None = option(None, "The order of day, month and year.", FILES)
    timezone: str | None = option(None, "The zone of times that give no offset from UTC, such as Europe/Berlin.", FILES)
    layer: str | None = option(None, "The layer of a GeoPackage that has several.", FILES)
    missing: Text | None = option(None, "Further marks of a missing value, such as -999.", FILES)


class Fitting(ReadingFiles):
    """The options of every command that fits a model."""

    edges: Text = argument(
        "A table of edges, a graph file, or a GIS file of areas or lines. Or, to build a graph from coordinates, "
        "knn:K (the K nearest neighbours) or mst (spanning trees)."
    )
    plot: Path | None = option(None, "A picture of the result: PNG, SVG or PDF.", OUTPUT)
    report: Path | None = option(
        None, "An HTML page with a map that zooms, held-out scores and suspect readings.", OUTPUT
    )
    cv: int | None = option(
        None, "Cross-validate with this many folds, and score beside plain baselines.", OUTPUT, ge=2
    )
    save: Path | None = option(None, "Save the fitted model here.", OUTPUT)
    jobs: int = option(1, "How many processes fit the folds, models and targets.", RUNNING, ge=1)
    scheduler: str | None = option(None, "The address of a Dask cluster to use instead of --jobs.", RUNNING)
    ends: Text | None = option(None, "The two columns that an edge joins, if their names are unusual.", FILES)
    weight: Text = option("auto", "The column of edge weights, or none.", FILES)
    distance: Text | None = option(None, "A column of edge lengths, to use as weights 1/length.", FILES)
    directed: bool = option(False, "Keep the edges' directions.", FILES)
    contiguity: Literal["queen", "rook"] = option(
        "queen", "Areas are neighbours if they share a point (queen) or a side (rook).", FILES
    )
    header: bool | None = option(None, "Whether the edge table's first row holds names.", FILES)
    coordinates: Text | None = option(None, "The two columns of coordinates, if their names are unusual.", FILES)


class OnNodes(Fitting):
    """The options of `regress` and `classify`."""

    nodes: Path = argument(
        "A row per node, blank where the target is unknown. regress also takes a row per reading along an edge."
    )
    target: Text = option(..., "The column to predict. regress takes several, as in A,B.")
    covariates: Text | None = option(None, "Columns known at every node, as in A,B.")
    auto: bool = option(
        False, "Use the additive model: a field on the graph, curved effects of the covariates, and any transform."
    )
    kernel: str | None = option(None, _KERNEL_HELP)
    solver: Literal["auto", "dense", "sparse", "columns", "chebyshev", "lowrank"] = option(
        "auto", "The linear algebra. auto takes the quickest exact one that fits in memory."
    )
    laplacian: Literal["combinatorial", "normalized"] | None = option(
        None, "The graph Laplacian that the kernel is built on."
    )
    rank: int | None = option(None, "Approximate the kernel with this many of the Laplacian's eigenvectors.", ge=1)

    @property
    def is_additive(self) -> bool:
        """Whether the model is the sum of terms that --auto stands for."""
        return self.auto or self.kernel == "auto"


class Regress(OnNodes):
    """Predict a number, with an error bar, at every node, area or road."""

    runner = "regress.run"
    model: Literal[
        "gp",
        "bym2",
        "variogram",
        "variogram-walk",
        "tikhonov",
        "interpolated",
        "random-walk",
        "consistency",
        "hub-authority",
        "manifold",
        "spectral",
        "ridge",
        "multi-kernel",
        "kernel-combination",
        "semi-parametric",
        "semi-parametric-robust",
    ] = option(
        "gp",
        "gp is a Gaussian process, and bym2 is for counts in areas. The others are classic methods.",
    )
    compare: bool = option(False, "Cross-validate the models that suit the data, and rank them.", OUTPUT)
    likelihood: Literal["gaussian", "student-t", "poisson", "negative-binomial", "binomial", "censored"] = option(
        "gaussian", "The noise: student-t for outliers, binomial for proportions, censored for readings such as <0.5."
    )
    inference: Literal["map", "integrated", "nuts", "svi"] = option(
        "map", "map takes the most probable hyperparameters. The others average over them."
    )
    transform: Transform = option(None, _TRANSFORM_HELP)
    positive: Text | None = option(None, "Treat the target as this class (+1) against all others (-1).")
    exposure: Text | None = option(None, "For counts: the column of population, time at risk or trials.")
    noise_std: Text | None = option(None, "The column of each reading's known standard error.")
    junctions: Path | None = option(
        None, "The coordinates of the nodes of EDGES, for readings that lie along edges.", FILES
    )
    level: float = option(LEVEL, _LEVEL_HELP, OUTPUT, gt=0, lt=1)
    rates: bool = option(False, "For counts: write the noiseless rate per unit of exposure.", OUTPUT)
    exceeds: float | None = option(None, "Add a column with the probability of a value above this.", OUTPUT)
    variogram: Path | None = option(
        None, "With --model variogram: a picture of correlation against similarity.", OUTPUT
    )
    effects: Path | None = option(
        None, "With --auto: a picture of each covariate's effect, and of the field's spectrum.", OUTPUT
    )

    @model_validator(mode="before")
    @classmethod
    def _defaults_of_bym2(cls, given: dict[str, object]) -> dict[str, object]:
        """BYM2 is usually integrated, and with exposures it is the usual model of disease counts."""
        if given.get("model") != "bym2":
            return given
        return {"inference": "integrated", "likelihood": "poisson" if given.get("exposure") else "gaussian", **given}


class Classify(OnNodes):
    """Predict a class, with probabilities, at every node."""

    runner = "classify.run"
    features: Path | None = option(
        None, "A table of node,feature and perhaps value, such as the words of each document."
    )
    likelihood: Literal["auto", "robust-max", "softmax"] = option(
        "auto", "How a node's scores for the classes become probabilities."
    )
    reliability: Path | None = option(None, "A picture of held-out accuracy against confidence.", OUTPUT)


class OverTime(Fitting):
    """The options of the commands for readings over time."""

    readings: Path = argument("A wide table (the time, then a column per node) or a long one (time,node,value).")
    nodes: Path | None = option(None, "A row per node with coordinates, for knn:K or mst.", FILES)
    time: Text | None = option(None, "The column of times, if its name is unusual.", FILES)
    value: Text | None = option(None, "In a long table, the column of readings.", FILES)
    show: Text | None = option(None, "The nodes to plot, as in A,B.", OUTPUT)
    exceeds: float | None = option(None, "Add a column with the probability of a reading above this.", OUTPUT)
    transform: Transform = option(None, _TRANSFORM_HELP)

    @property
    def is_live(self) -> bool:
        """Whether the readings come from standard input."""
        return str(self.readings) == "-"


class Fill(OverTime):
    """Fill the gaps in a long history of sensor readings, and forecast it."""

    runner = "fill.run"
    forecast: int | None = option(
        None, "Also predict this many steps after the last row.", OUTPUT, ge=1, le=_MOST_STEPS
    )
    wide: bool = option(
        False, "Write a row per time and a column per node: the readings, with medians in their gaps.", OUTPUT
    )
    level: float = option(LEVEL, _LEVEL_HELP, OUTPUT, gt=0, lt=1)
    cv: int | None = option(
        None, "Hide and predict blocks of readings, shaped like the real gaps, this many times.", OUTPUT, ge=1
    )
    features: Path | None = option(None, "A row of covariates per time, including the times to forecast.")
    transform: Literal["auto", "log", "sqrt", "box-cox", "none"] = option("auto", _TRANSFORM_HELP)  # type: ignore[assignment]
    seasons: Text = option(
        "auto", "auto, none, or a list of daily, weekly, yearly and periods in steps, as in daily,12.4."
    )
    linear: bool = option(False, "Leave out the non-linear term: quicker, and exactly Gaussian.")
    no_screen: bool = option(False, "Trust every reading: flag no wild ones, and no stuck sensors.")
    jobs: int = option(1, "How many processes fit the parts of a large table, and the rounds of --cv.", RUNNING, ge=1)


class Panel(OverTime):
    """Model a short history of readings, or one that is driven by features of each time."""

    runner = "panel.run"
    features: Path | None = option(None, "A row of numbers per time. Times with no readings are predicted.")
    kernel: str | None = option(None, _KERNEL_HELP)
    noise: Literal["ar1", "iid"] = option(
        "ar1", "ar1 noise carries over from one time to the next, and iid noise does not."
    )
    time_kernel: Literal["auto", "smooth", "linear", "rbf", "compact", "nystrom"] = option(
        "auto", "How alike two times are, from their --features or else from the time between them."
    )
    inference: Literal["map", "flip-flop", "nuts", "svi"] = option("map", "How the hyperparameters are fitted.")


class Track(OverTime):
    """Follow a stream of readings, never looking ahead. READINGS may be - for standard input."""

    runner = "track.run"
    filter: Literal["kriged", "kernel", "multi-kernel"] = option("kriged", "The kind of Kalman filter.")
    kernel: str | None = option(None, _KERNEL_HELP)
    learn: int = option(256, "Relearn the hyperparameters after 1, 2, 4, ... steps, up to this many.", ge=1)
    rank: int | None = option(None, "Approximate the state with this many of the Laplacian's eigenvectors.", ge=1)
    reject: float | None = option(None, "Leave out readings over this many standard deviations off, such as 10.", gt=0)
    resume: Path | None = option(None, "Go on from a state written by --save.")


class OnModel(ReadingFiles):
    """The options of the commands that open a saved model."""

    model: Path = argument("A file written by --save, or by an estimator's save().")
    nodes: Path | None = argument(
        "The nodes to use, with any covariates and exposures. By default, those of the job that saved MODEL.", None
    )


class Predict(OnModel):
    """Predict from a saved model."""

    runner = "saved.predict"
    features: Path | None = option(None, "For a model from panel or fill: a row of features per time.")
    steps: int | None = option(None, "For a model from fill, panel or track: steps ahead.", ge=1, le=_MOST_STEPS)


class Suggest(OnModel):
    """Name the places to measure next, from a saved model."""

    runner = "saved.suggest"
    number: int = option(5, "How many places to name.", OUTPUT, "-n", ge=1)
    strategy: Literal["variance", "thompson"] = option(
        "variance", "variance most reduces the uncertainty overall, and thompson looks for the highest value."
    )


class Demo(Job):
    """Write a simulated road network's files, and run regress on them."""

    runner = "demo.run"
    folder: Path = argument("Where the files go.", Path("gpgraph-demo"))
    plot: Path | None = option(None, "The map; by default in the folder.", OUTPUT)
    cv: int = option(5, "Folds of the held-out scores.", OUTPUT, ge=2)
    report: Path | None = option(None, "An HTML page with a map that zooms.", OUTPUT)
    save: Path | None = option(None, "Save the fitted model here.", OUTPUT)


COMMANDS: dict[str, type[Job]] = {
    kind.__name__.lower(): kind for kind in (Regress, Classify, Fill, Panel, Track, Suggest, Predict, Demo)
}
