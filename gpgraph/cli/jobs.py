"""Every command's options, declared once: a field is both a flag and a config key. Imports nothing heavy."""

from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

Text = Annotated[str, BeforeValidator(lambda value: ",".join(map(str, value)) if isinstance(value, list) else value)]
Output = Annotated[Path | None, BeforeValidator(lambda value: None if str(value) == "-" else value)]
Transform = Literal["log", "sqrt", "box-cox", "auto"] | None

# The panels of --help.
OUTPUT = "Output"
MODEL = "Model"
FILES = "Reading the files"

INPUTS = ("edges", "nodes", "readings", "junctions", "features", "model", "resume")
PICTURES = ("plot", "reliability", "variogram", "effects")
OUTPUTS = ("output", "save", "report", *PICTURES)
COUNTS = ("poisson", "negative-binomial", "binomial")

_KERNEL_HELP = "matern (default), diffusion, random-walk, inverse-cosine, autocorrelation, ..."
_TRANSFORM_HELP = "For skewed readings, or ones that cannot be negative; results keep their units."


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

    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True, allow_inf_nan=False)
    runner: ClassVar[str]  # "module.function" within this package

    output: Output = option(
        None, "CSV, TSV, xlsx, Parquet, GeoJSON or GeoPackage; by default CSV on stdout.", OUTPUT, "-o"
    )
    seed: int = option(0, "Fixes every random choice.", ge=0, lt=2**32)


class ReadingFiles(Job):
    """The options of every command that reads a table."""

    node: Text | None = option(None, "The column of node ids, if its name is unusual.", FILES)
    encoding: str | None = option(None, "Of files that are not Unicode, such as cp1250.", FILES)
    delimiter: str | None = option(None, "One character, or tab or space.", FILES)
    decimal: Literal[".", ","] | None = option(None, "The decimal mark.", FILES)
    dates: Literal["dmy", "mdy", "ymd"] | None = option(None, "The order of day, month and year.", FILES)
    timezone: str | None = option(None, "Of times that give no offset from UTC, such as Europe/Berlin.", FILES)
    layer: str | None = option(None, "The layer of a GeoPackage that has several.", FILES)
    missing: Text | None = option(None, "Further marks of a missing value, such as -999.", FILES)


class Fitting(ReadingFiles):
    """The options of every command that fits a model."""

    edges: Text = argument("Edge table, graph file, or GIS file of areas or lines; or knn:K or mst, from coordinates.")
    plot: Path | None = option(None, "Picture of the result: png, svg or pdf.", OUTPUT)
    report: Path | None = option(None, "An HTML page to send on: a map that zooms, scores and checks.", OUTPUT)
    cv: int | None = option(None, "Report held-out scores from this many folds, beside baselines.", OUTPUT, ge=2)
    save: Path | None = option(None, "Save the fitted model here.", OUTPUT)
    jobs: int = option(1, "Processes for folds, models and targets.", ge=1)
    scheduler: str | None = option(None, "Run those on the Dask cluster at this address instead.")
    ends: Text | None = option(None, "The two columns that an edge joins, if their names are unusual.", FILES)
    weight: Text = option("auto", "The column of edge weights, or none.", FILES)
    distance: Text | None = option(None, "A column of edge lengths, to use as weights 1/length.", FILES)
    directed: bool = option(False, "Keep the edges' directions.", FILES)
    contiguity: Literal["queen", "rook"] = option("queen", "Areas meet at a corner, or only along a side.", FILES)
    header: bool | None = option(None, "Whether the edge table's first row holds names.", FILES)
    coordinates: Text | None = option(None, "Two columns, as in x,y, if their names are unusual.", FILES)


class OnNodes(Fitting):
    """The options of `regress` and `classify`."""

    nodes: Path = argument("A row per node, blank where the target is unknown; or per reading on an edge.")
    target: Text = option(..., "The column to predict. For regress, several: A,B.")
    covariates: Text | None = option(None, "Columns known at every node, as in A,B.")
    auto: bool = option(False, "Learn a sum of terms: a graph field, curved effects, and for numbers a transform.")
    kernel: str | None = option(None, _KERNEL_HELP)
    solver: Literal["auto", "dense", "sparse", "columns", "chebyshev", "lowrank"] = option(
        "auto", "See docs/guides/large-graphs.md."
    )
    laplacian: Literal["combinatorial", "normalized"] | None = option(None, "The kernel's Laplacian.")
    rank: int | None = option(None, "Keep only this many eigenvectors.", ge=1)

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
    ] = option("gp", "gp; bym2 for counts in areas; variogram, tikhonov, ...: see docs/guides/papers.md.")
    compare: bool = option(False, "Cross-validate the models that suit the data, and rank them.", OUTPUT)
    likelihood: Literal["gaussian", "student-t", "poisson", "negative-binomial", "binomial", "censored"] = option(
        "gaussian", "For outliers, counts, proportions, or readings such as <0.5."
    )
    inference: Literal["map", "integrated", "nuts", "svi"] = option(
        "map", "map takes the best hyperparameters; the others average over them."
    )
    transform: Transform = option(None, _TRANSFORM_HELP)
    positive: Text | None = option(None, "Treat the target as this class (+1) against all others (-1).")
    exposure: Text | None = option(None, "For counts: the column of population, time at risk or trials.")
    noise_std: Text | None = option(None, "The column of each reading's known standard error.")
    junctions: Path | None = option(None, "Coordinates of the ends of an edge table, for snapping and maps.", FILES)
    level: float = option(0.95, "The probability between lower and upper.", OUTPUT, gt=0, lt=1)
    rates: bool = option(False, "For counts: write the noiseless rate per unit of exposure.", OUTPUT)
    exceeds: float | None = option(None, "Add a column with the probability of a value above this.", OUTPUT)
    variogram: Path | None = option(None, "Picture of correlation against similarity.", OUTPUT)
    effects: Path | None = option(None, "With --auto: picture of each covariate's effect, and the spectrum.", OUTPUT)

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
    features: Path | None = option(None, "Rows of node,feature[,value], such as a document's words.")
    likelihood: Literal["auto", "robust-max", "softmax"] = option("auto", "The link from latents to classes.")
    reliability: Path | None = option(None, "Picture of held-out accuracy against confidence.", OUTPUT)


class OverTime(Fitting):
    """The options of the commands for readings over time."""

    readings: Path = argument("Wide (time, then a column per node) or long (time,node,value).")
    nodes: Path | None = option(None, "A row per node with coordinates, for knn:K or mst.", FILES)
    time: Text | None = option(None, "The column of times, if its name is unusual.", FILES)
    value: Text | None = option(None, "In a long table, the column of readings.", FILES)
    show: Text | None = option(None, "The nodes to plot, as in A,B.", OUTPUT)
    exceeds: float | None = option(None, "Add a column with the probability of a reading above this.", OUTPUT)
    transform: Transform = option(None, _TRANSFORM_HELP)


class Fill(OverTime):
    """Fill the gaps in a long history of sensor readings, and forecast it."""

    runner = "fill.run"
    forecast: int | None = option(None, "Also predict this many steps after the last row.", OUTPUT, ge=1, le=100_000)
    wide: bool = option(False, "Write your own table, with medians in its gaps and its readings untouched.", OUTPUT)
    level: float = option(0.95, "The probability between lower and upper.", OUTPUT, gt=0, lt=1)
    cv: int | None = option(None, "Score this many rounds of hiding blocks shaped like the table's gaps.", OUTPUT, ge=1)
    features: Path | None = option(None, "A row of covariates per time, including the times to forecast.")
    transform: Literal["auto", "log", "sqrt", "box-cox", "none"] = option("auto", _TRANSFORM_HELP)  # type: ignore[assignment]
    seasons: Text = option("auto", "auto, none, or some of daily, weekly, yearly and periods in steps: daily,12.4.")
    linear: bool = option(False, "Leave out the non-linear term: quicker, and exactly Gaussian.")
    no_screen: bool = option(False, "Trust every reading: flag no wild ones, and no stuck sensors.")
    jobs: int = option(1, "Processes for blocks of time, patches of nodes and rounds of --cv.", ge=1)


class Panel(OverTime):
    """Fill in a history of readings: gaps, unobserved nodes and new times."""

    runner = "panel.run"
    features: Path | None = option(None, "A row of numbers per time. Times with no readings are predicted.")
    kernel: str | None = option(None, _KERNEL_HELP)
    noise: Literal["ar1", "iid"] = option("ar1", "How the noise is correlated over time.")
    time_kernel: Literal["auto", "smooth", "linear", "rbf", "compact", "nystrom"] = option(
        "auto", "On the features, or on time."
    )
    inference: Literal["map", "flip-flop", "nuts", "svi"] = option("map", "How the hyperparameters are fitted.")


class Track(OverTime):
    """Follow a stream of readings, never looking ahead. READINGS may be - for standard input."""

    runner = "track.run"
    filter: Literal["kriged", "kernel", "multi-kernel"] = option("kriged", "The kind of Kalman filter.")
    kernel: str | None = option(None, _KERNEL_HELP)
    learn: int = option(256, "Relearn the hyperparameters after 1, 2, 4, ... steps, up to this many.", ge=1)
    rank: int | None = option(None, "Keep the state in this many eigenvectors.", ge=1)
    reject: float | None = option(None, "Leave out readings over this many standard deviations off, such as 10.", gt=0)
    resume: Path | None = option(None, "Go on from a state written by --save.")


class OnModel(ReadingFiles):
    """The options of the commands that open a saved model."""

    model: Path = argument("A file written by --save, or by an estimator's save().")
    nodes: Path | None = argument("Other nodes or covariates than those that the model was fitted with.", None)


class Predict(OnModel):
    """Predict from a saved model."""

    runner = "saved.predict"
    features: Path | None = option(None, "For a model from panel or fill: a row of features per time.")
    steps: int | None = option(None, "For a model from fill, panel or track: steps ahead.", ge=1, le=100_000)


class Suggest(OnModel):
    """Name the nodes to measure next."""

    runner = "saved.suggest"
    number: int = option(5, "How many.", OUTPUT, "-n", ge=1)
    strategy: Literal["variance", "thompson"] = option(
        "variance", "Reduce the total variance, or look for the maximum."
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
