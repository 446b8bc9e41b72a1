"""Simulate a study, fit it and print the summary."""

import tensorglm as tg

study = tg.datasets.simulate(n=1000, shape=(8, 8, 8), ranks=(2, 2, 3))
result = tg.glm("y ~ age + sex + tucker(img, ranks=(2,2,3))", study.data).fit()
print(result.summary())
