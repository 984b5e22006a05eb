"""What `sarflow.run` returns."""

import xarray as xr


class Result(xr.DataTree):
    """A run's tree of datasets. In a notebook it opens with the summary that its report does."""

    __slots__ = ()

    def _repr_html_(self) -> str:
        from sarflow.pipeline.report.page import Section, fragment  # matplotlib is slow to import
        from sarflow.pipeline.report.run import answer_section, lead_section, stage_pictures

        tree = super()._repr_html_()
        names = [stage["name"] for stage in self.attrs.get("stages", [])] if self.is_root else []
        results = {name: self.children[name].to_dataset() for name in names if name in self.children}
        if not results:
            return tree
        notes = [(name, text) for name, each in results.items() for text in each.attrs.get("notes", [])]
        answer = answer_section(
            lead_section(results),
            results,
            notes,
            lambda name: stage_pictures(Section(name), results[name], results).pictures,
        )
        return fragment(self.attrs["recipe"], [answer]) + tree
