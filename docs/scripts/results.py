"""Fill in the tables of docs/results.md: python docs/scripts/results.py [--quick]

It runs `sarflow reproduce` and the sweeps that the page names, in the usual store, so what is cached is not computed
again. Each table lies between `<!-- made: KIND ARGUMENTS -->` and `<!-- end -->`, where KIND is a method of `Tables`.
"""

import re
import sys
from collections.abc import Iterable
from pathlib import Path

import xarray as xr

import sarflow
from sarflow.pipeline.executor import Executor
from sarflow.pipeline.reproduce.figures import in_degrees, paper_tables
from sarflow.pipeline.reproduce.run import Reproduction
from sarflow.pipeline.reproduce.verdicts import VERDICTS, findings
from sarflow.pipeline.sweeps.table import share, short
from sarflow.pipeline.terminal import progress_display

PAGE = Path(__file__).parents[1] / "results.md"
BLOCK = re.compile(r"(<!-- made: (.*?) -->\n).*?(<!-- end -->)", re.DOTALL)


def markdown(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    header = list(header)
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


class Tables:
    def __init__(self, reproduction: Reproduction, executor: Executor) -> None:
        self.reproduction = reproduction
        self.executor = executor
        self.studies = {study.name: study for study in reproduction.studies}

    def verdicts(self) -> str:
        counts = {name: list(study.counts().values()) for name, study in self.studies.items()}
        counts["All"] = list(map(sum, zip(*counts.values(), strict=True)))
        rows = ([name, *map(str, each)] for name, each in counts.items())
        return f"{markdown(['Paper', *map(str.capitalize, VERDICTS)], rows)}\n\n{self.reproduction.effort()}"

    def claims(self, paper: str) -> str:
        rows = self.studies[paper].rows
        lines = []
        for finding, verdict in findings(rows).items():
            cases = [row for row in rows if (row.claim.finding or row.claim.text) == finding]
            if len(cases) > 1:
                lines.append([f"**{finding}**", "", "", "", f"**{verdict}**"])
            for row in cases:
                published, ours, refined, _ = row.cells()
                bold = "**" if len(cases) == 1 else ""
                lines.append(
                    [
                        f"{bold}{row.claim.heading}{bold}",
                        published,
                        ours,
                        refined,
                        f"{bold}{row.verdict}{bold}",
                    ]
                )
        additions = filter(None, dict.fromkeys(row.addition for row in rows))
        return "\n\n".join(
            [
                markdown(["Finding, and its cases", "Published", "Ours", "`refined`", "Verdict"], lines),
                *additions,
            ]
        )

    def rmse(self, experiment: str, *selections: str) -> str:
        """Each selection is AXIS=VALUE,VALUE. The first gives the rows, and the others one value each."""
        result = self.reproduction.experiments[experiment].result
        at = {
            axis: list(map(float, values.split(",")))
            for axis, values in (each.split("=") for each in selections)
        }
        along, *others = at
        result = result.sel(at).squeeze(others)
        names = result.attrs["quantities"]

        def figures(cell: xr.Dataset, suffix: str) -> list[str]:
            return [short(float(in_degrees(cell[f"{name}_{suffix}"]))) for name in names]

        rows = []
        for value in at[along]:
            cell = result.sel({along: value})
            for method in result["method"].values:
                rows.append([f"{value:g}", f"`{method}`", *figures(cell.sel({"method": method}), "rmse")])
            rows.append([f"{value:g}", "bound", *figures(cell, "bound")])
        units = [in_degrees(result[f"{name}_rmse"]).attrs["units"] for name in names]
        return markdown([f"`{along}`", "Method", *map("`{}` ({})".format, names, units)], rows)

    def figures(self, paper: str) -> str:
        """The tables among a paper's figures."""
        study = self.studies[paper]
        tables = [
            table
            for figure in study.paper.figures
            if figure.draw == "table"
            for table in paper_tables(figure, [study.experiments[name] for name in figure.experiments])
        ]
        return "\n\n".join(f"{table.title}\n\n{markdown(table.header, table.rows)}" for table in tables)

    def cases(self, sweep: str, trials: str, quantity: str) -> str:
        """How far the errors that `refined` reports hold, in each case of a sweep."""
        count = 2 if self.reproduction.quick else int(trials)
        result = sarflow.sweep(sweep, count, client=self.executor.client, report=False).sel(
            estimator="refined"
        )
        wrong = xr.concat([result[f"{name}_wrong_rate"] for name in result.attrs["quantities"]], "of").max(
            "of"
        )
        columns = {
            "RMSE": (result[f"{quantity}_rmse"], short),
            "rms `_std`": (result[f"{quantity}_std_rms"], short),
            "rms `_systematic`": (result[f"{quantity}_systematic_rms"], short),
            "Withheld": (result[f"{quantity}_missing_rate"], share),
            "Flagged": (result["flag_rate"], share),
            "Confidently wrong, in any quantity": (wrong, share),
        }
        rows = [
            [f"`{case}`", *(shown(values.sel(case=case).item()) for values, shown in columns.values())]
            for case in result["case"].values
        ]
        return f"{markdown(['Case', *columns], rows)}\n\nEach case has {count} trials."


def main(quick: bool) -> None:
    with progress_display() as progress, Executor(progress, prefer_cluster=True) as executor:
        reproduction = Reproduction(None, quick, None, None)
        reproduction.complete(executor)
        if failed := [name for name, each in reproduction.experiments.items() if each.errors]:
            sys.exit(f"These experiments failed, so the page is unchanged: {', '.join(failed)}")
        tables = Tables(reproduction, executor)

        def filled(block: re.Match[str]) -> str:
            kind, *arguments = block[2].split()
            return f"{block[1]}{getattr(tables, kind)(*arguments)}\n\n{block[3]}"

        PAGE.write_text(BLOCK.sub(filled, PAGE.read_text("utf-8")), "utf-8")
    print(PAGE, reproduction.files["report"], sep="\n")


if __name__ == "__main__":
    main("--quick" in sys.argv[1:])
