"""The real solver, with options that make it end in other ways."""

import highspy


def solve_with(monkeypatch, **options):
    """Gives a list that fills with how each solve ends."""
    run = highspy.Highs.run
    endings = []

    def with_options(solver):
        for name, value in options.items():
            assert solver.setOptionValue(name, value) == highspy.HighsStatus.kOk
        result = run(solver)
        endings.append(solver.modelStatusToString(solver.getModelStatus()))
        return result

    monkeypatch.setattr(highspy.Highs, "run", with_options)
    return endings
