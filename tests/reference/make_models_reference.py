"""Regenerate models.npz: three regressions' log-likelihoods, and how R's `loo` compares them. Needs R and loo."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy import stats

R = """
arguments <- commandArgs(trailingOnly = TRUE)
values <- array(readBin(arguments[1], "double", 40 * 400 * 3), c(40, 400, 3))
fits <- lapply(1:3, function(model) suppressWarnings(loo::loo(t(values[, , model]), r_eff = rep(1, 40))))
table <- loo::loo_compare(fits)[paste0("model", 1:3), c("elpd_loo", "elpd_diff", "se_diff")]
weights <- loo::loo_model_weights(fits, method = "stacking", optim_control = list(reltol = 1e-14))
write.table(cbind(table, as.vector(weights)), arguments[2], row.names = FALSE, col.names = FALSE)
"""


def main():
    rng = np.random.default_rng(2017)
    x = rng.normal(size=(40, 3))
    y = x @ [1.0, 0.9, 0.0] + rng.normal(0, 0.7, 40)
    log_lik = []
    for columns in ([0], [1], [0, 2]):
        own = x[:, columns]
        covariance = np.linalg.inv(own.T @ own)
        beta = rng.multivariate_normal(covariance @ own.T @ y, covariance, 400)
        log_lik.append(stats.norm.logpdf(y, beta @ own.T))
    log_lik = np.array(log_lik, np.float16)  # to keep the file small
    with tempfile.TemporaryDirectory() as folder:
        log_lik.astype(np.float64).tofile(f"{folder}/input")
        Path(folder, "compare.R").write_text(R)
        subprocess.run(["Rscript", f"{folder}/compare.R", f"{folder}/input", f"{folder}/output"], check=True)
        expected = np.loadtxt(f"{folder}/output")
    columns = dict(zip(("lpd_loo", "difference", "se", "weight"), expected.T, strict=True))
    np.savez_compressed(Path(__file__).parent / "models.npz", log_lik=log_lik, **columns)
    print(expected)


if __name__ == "__main__":
    main()
