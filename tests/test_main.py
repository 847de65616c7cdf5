import runpy


def test_the_example_prints_the_reinfarction_analysis(capsys):
    """The odds ratios are mecor's (0.574, 0.934) and the paper's (1.120)."""
    runpy.run_module("biasreg", run_name="__main__")
    shown = " ".join(capsys.readouterr().out.split())
    for text in ("ipwm 0.574", "gravel_platt 0.934", "propensity_score 1.120", "33,005"):
        assert text in shown
    assert "Replicates that failed: 0;" in shown
    assert "simulated" in shown
