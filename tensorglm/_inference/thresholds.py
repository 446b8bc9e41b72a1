"""Every number that was chosen for the partial tests, with its reason.

The numbers that only bound time or memory stand beside the code that needs them.
"""

#: Evidence is clear from this many standard deviations, or its square in deviance. Chance gives
#: that once in several hundred studies, so what it switches on costs the others no power.
CLEAR = 3.0

#: A variance is plausible within this much restricted deviance of the best, which is about the
#: 95% interval. A test that would be liberal at too small a variance takes the largest such one.
PLAUSIBLE = 4.0

#: The nuisance's shrinkage is raised to this power. At 1 the test would be efficient if B were
#: as ridge expects. Real effects are smoother, and the further half leaves less of them behind.
DAMPING = 1.5

#: The arrays' spectrum is also tried at these powers, for a signal in their fine detail.
FLATTER_POWERS = (0.5, 0.25)

#: Damage is raised to this power to let its effect level off. It lies between a square root and
#: "touched or not", so that together with the damage itself it comes close to both.
LEVELLING_POWER = 0.25

#: A curve's pieces number its subjects to one of these powers. The first is the usual rate for a
#: smooth curve, and spends few degrees of freedom. The second can follow a sharp bend.
PIECE_POWERS = (1 / 5, 1 / 3)

#: Working weights have settled once their logarithms move by less than this, as a root mean
#: square. Weights that are wrong by so much cost about 4% of the information.
SETTLED = 0.2

#: No search takes more rounds. It bounds the time, and the degrees of freedom that are spent.
MOST_ROUNDS = 8

#: No row's variance and no kernel's share is taken below this part of the mean, because an
#: estimate of zero would let a few rows decide a test, or leave an array unadjusted for.
LEAST_SHARE = 0.1

#: The arrays determine a covariate if they leave less than this share of its variance.
DETERMINED = 1e-4

#: That also takes this gain in deviance for each subject, since arrays with more voxels than
#: subjects can seem to determine anything.
CERTAIN_GAIN = 2.0

#: If less than this share of a tested component is its own, the next one is examined too.
SUSPECT = 0.7

#: So many resamples are set aside to measure a statistic's mean and standard deviation.
SET_ASIDE = 32
