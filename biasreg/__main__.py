"""`python -m biasreg`: the reinfarction analysis."""

import biasreg as br


def main() -> None:
    formulas = ["Y ~ A*Z*B*L", "A ~ Z*B*L", "Z ~ B*L", "B ~ L"]
    fit = br.ipwm(formulas, br.datasets.reinfarction(), random_state=1)
    print("Statin use (A) and reinfarction (Y). The misclassification is simulated.\n")
    print(fit.summary())
    print("\nOdds ratios of simpler estimators\n" + "-" * 88)
    print(fit.compare(exponentiate=True).drop(columns="std_error").round(3))


if __name__ == "__main__":
    main()
