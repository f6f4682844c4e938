# %% [markdown]
# # The paper, step by step
#
# This follows Fasano, Rebaudo and Anceschi with plain NumPy, and checks each step against the
# package. There are L = 3 classes and one covariate without an intercept, so β has two entries
# and the posterior can be drawn. As in the paper, the last class is the base.

# %%
import warnings

import numpy as np
import pandas as pd
from matplotlib import pyplot
from scipy import linalg, stats

import mnpbridge as mnp

warnings.simplefilter("ignore", mnp.DataWarning)  # These few cases are separated, on purpose.
warnings.simplefilter("ignore", mnp.AccuracyWarning)  # The last table shows what it warns of.
np.set_printoptions(precision=3, suppress=True)

x = np.array([0.9, 0.4, 1.2, -0.7, -0.3, -1.0])
y = np.array([0, 0, 0, 2, 1, 2])
L, nu, Sigma = 3, 3.0, np.eye(3)
model = mnp.MNProbit(y, x, base=2, prior=nu)

# %% [markdown]
# ## Proposition 1: the likelihood is a normal distribution function
#
# A case chooses class ℓ when its utility exceeds each of the others. Those L − 1 differences have
# the mean X̄ᵢβ and the covariance Λᵢ, so p(y | β) = Φ(X̄β; Λ).

# %%
V = [np.delete(np.eye(L) - np.eye(L)[label], label, axis=0) for label in y]
rows = [-v[:, :-1] * value for v, value in zip(V, x, strict=True)]
blocks = [v @ Sigma @ v.T for v in V]
X_bar, Lambda = np.vstack(rows), linalg.block_diag(*blocks)

beta = np.array([1.0, 0.5])
terms = [
    stats.multivariate_normal(cov=block).cdf(row @ beta)
    for row, block in zip(rows, blocks, strict=True)
]
print(f"by hand {np.log(terms).sum():.4f}, package {model.loglike(beta):.4f}")

# %% [markdown]
# ## Theorem 1: the posterior is a unified skew-normal
#
# With s² the diagonal of ν²X̄X̄ᵀ + Λ, its parameters are Ω = ν²I, Δ = νX̄ᵀs⁻¹, γ = 0 and
# Γ = s⁻¹(ν²X̄X̄ᵀ + Λ)s⁻¹.

# %%
total = nu**2 * X_bar @ X_bar.T + Lambda
s = np.sqrt(np.diag(total))
Delta, Gamma = nu * X_bar.T / s, total / np.outer(s, s)
posterior = model.posterior()
print(posterior, np.allclose(posterior.Delta, Delta), np.allclose(posterior.Gamma, Gamma))

# %% [markdown]
# ## Algorithm 1: independent draws
#
# A Gaussian part, a truncated part, and their sum.

# %%
rng, N = np.random.default_rng(1), 20_000
regression = Delta @ np.linalg.inv(Gamma)
V0 = rng.multivariate_normal(np.zeros(2), np.eye(2) - regression @ Delta.T, N)
V1 = mnp.orthant.sample(np.zeros(len(Gamma)), Gamma, N, seed=rng)
draws = nu * (V0 + V1 @ regression.T)
print("mean", draws.mean(axis=0), "closed form", posterior.mean(), "skewness", stats.skew(draws))

# %% [markdown]
# The truncated part is what skews the posterior. The data rule out a small β₁, and only the prior
# rules out a large one.

# %%
first, second = np.linspace(-1, 11, 120), np.linspace(-5, 7, 120)
density = posterior.pdf(np.stack(np.meshgrid(first, second), axis=-1))
figure, (joint, margin) = pyplot.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
joint.plot(*draws[:2000].T, ".", color="0.7", markersize=2, zorder=0)
joint.contour(first, second, density, colors="#0072B2")
joint.set(xlabel="β₁", ylabel="β₂", xlim=(-1, 11), ylim=(-5, 7), title="Density and draws")
normal = stats.norm(draws[:, 0].mean(), draws[:, 0].std())
margin.hist(draws[:, 0], 60, density=True, color="0.8", label="Algorithm 1")
margin.plot(first, np.trapezoid(density, second, axis=0), color="#0072B2", label="Theorem 1")
margin.plot(first, normal.pdf(first), "--", color="#D55E00", label="normal, same moments")
margin.set(xlabel="β₁", ylabel="Density", xlim=(-1, 11), ylim=(0, 0.31), title="The margin of β₁")
legend = margin.legend(frameon=False)

# %% [markdown]
# ## Algorithm 2: PFM-B
#
# Each case's block of latent differences gets a truncated normal of its own. Coordinate ascent
# updates their means in turn, and the moments of β follow.

# %%
precision = np.linalg.inv(Lambda)
V_beta = np.linalg.inv(np.eye(2) / nu**2 + X_bar.T @ precision @ X_bar)
gain = V_beta @ X_bar.T @ precision
H = precision @ X_bar @ gain
z, var_z = np.zeros(len(H)), np.zeros_like(H)
for _ in range(100):
    for i in np.arange(len(H)).reshape(len(y), L - 1):
        scale = np.linalg.inv((precision - H)[np.ix_(i, i)])  # step 1
        location = scale @ np.delete(H[i], i, axis=1) @ np.delete(z, i)  # step 2.1
        _, z[i], var_z[np.ix_(i, i)] = mnp.orthant.moments(location, scale)  # step 2.2

fits = {
    "PFM-B, package": model.fit("pfm", solver="cavi"),
    "with linear response": model.fit("pfm", cov_type="linear_response"),
    "exact": model.fit("exact", draws=N, seed=1),
}
table = {"PFM-B, by hand": [*gain @ z, *np.sqrt(np.diag(V_beta + gain @ var_z @ gain.T))]}
table |= {name: [*fit.params, *fit.bse] for name, fit in fits.items()}
print(pd.DataFrame(table, ["mean β₁", "mean β₂", "sd β₁", "sd β₂"]).T.round(3))

# %% [markdown]
# PFM-B treats the cases' blocks as independent, so its SDs are too small when there are more
# cases than coefficients. Linear response puts most of that dependence back.
