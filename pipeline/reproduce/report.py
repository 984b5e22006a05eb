"""The report that sets our results beside the papers'."""

from sarflow.catalogs.text import toml_value
from sarflow.pipeline.report.page import Marked, Section, render
from sarflow.pipeline.reproduce.experiments import MissingResultError, Results
from sarflow.pipeline.reproduce.figures import paper_pictures, paper_tables
from sarflow.pipeline.reproduce.run import Reproduction, Study
from sarflow.pipeline.reproduce.verdicts import VERDICTS, Row, findings
from sarflow.pipeline.tables import Table

_TONES = dict(zip(VERDICTS, ("good", "good", "bad", "open", "open"), strict=True))
_KEY = (
    "'Published' is the paper's value. 'Ours' is from the paper's method as built here, with its errata fixed, "
    "or from the baseline that the claim names; the verdict rests on it alone. 'Refined' is sarflow's own "
    "method on the same echoes, and 'bound' the root of the Cramer-Rao bound. All echoes are simulated. "
    "The counts are of findings: claims that are cases of one statement count once, with their weakest verdict. "
    "'Ours is better' means nearer the truth than the published value. 'Inconclusive' means a tie within the "
    "margin, or a figure within two standard errors of its limit."
)


def papers_report(reproduction: Reproduction) -> str:
    studies = reproduction.studies
    rows = [[study.name, study.paper.credit, *map(str, study.counts().values())] for study in studies]
    sections = [Section("Verdicts", _KEY, tables=[Table("", ["recipe", "paper", *VERDICTS], rows)])]
    sections += map(_study_section, studies)
    rows = [_experiment_cells(name, each) for name, each in reproduction.experiments.items()]
    table = Table("", ["experiment", "recipe or sweep", "methods", "trials", "keys set"], rows)
    return render(
        "The papers, reproduced", reproduction.effort(), [*sections, Section("Experiments", tables=[table])]
    )


def _study_section(study: Study) -> Section:
    header = ["claim", "source", "published", "ours", "refined", "bound", "trials", "verdict", "reason"]
    verdicts = [[name, Marked(verdict, _TONES[verdict])] for name, verdict in findings(study.rows).items()]
    found = Table("Findings", ["finding", "verdict"], verdicts)
    claims = Table("Claims", header, [_claim_cells(row) for row in study.rows])
    section = Section(study.name, f"{study.paper.title}. {study.paper.credit}.", tables=[found, claims])
    for name, results in study.experiments.items():
        section.notes += [
            f"'{method}' failed in '{name}': {error}" for method, error in results.errors.items()
        ]
    for figure in study.paper.figures:
        experiments = [study.experiments[name] for name in figure.experiments]
        try:
            if figure.draw == "table":
                section.tables += paper_tables(figure, experiments)
            else:
                section.pictures += paper_pictures(figure, experiments)
        except (MissingResultError, KeyError, ValueError, IndexError, TypeError) as error:
            section.notes.append(f"Not drawn: {figure.caption} {error}")
    return section


def _claim_cells(row: Row) -> list[str]:
    claim = row.claim
    (published, *ours) = row.cells()
    return [
        claim.heading,
        Marked(claim.source, "number"),
        published,
        *(cell if "," in cell else Marked(cell, "number") for cell in ours),
        str(row.trials or "-"),
        Marked(row.verdict, _TONES[row.verdict]),
        " ".join(filter(None, dict.fromkeys((row.reason, claim.basis, row.addition)))),
    ]


def _experiment_cells(name: str, results: Results) -> list[str]:
    experiment = results.experiment
    return [
        f"{name}: {experiment.title}",
        f"sweep {experiment.sweep}" if experiment.sweep else f"run {experiment.run}",
        ", ".join(experiment.methods),
        str(results.trials or "-"),
        "; ".join(f"{key} = {toml_value(value)}" for key, value in results.settings.items()),
    ]
