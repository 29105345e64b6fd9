"""The real solver, made to stop before it has finished."""

import highspy


def cut_short(monkeypatch, limit="ipm_iteration_limit", value=2):
    run = highspy.Highs.run

    def limited(solver):
        solver.setOptionValue(limit, value)
        return run(solver)

    monkeypatch.setattr(highspy.Highs, "run", limited)
