"""Faults in the readings or in the feeder file, found by hypothesis tests on the joint fit's residuals.

The null hypothesis H₀ is that the file and the readings are right. Each alternative H₁ is one fault, with
the correction that would undo it. Quick statistics in `detectors/` propose a few. The feeder is fitted again
under each, and the test is the generalised likelihood ratio of the two fits' voltage residuals r:

    log Λ = Σ [L(r₀ / σ) − L(r₁ / σ)],   L(z) = (n + 1) / 2 · log(1 + z² / n).

L is the negative log-likelihood of Student's t with n = 4 degrees of freedom, under which spikes hardly
count, and σ is the robust scale of r₀. The hypothesis with the largest log Λ is accepted if that is over 30.
The search then goes on from the corrected data, so a cause is reported once, and its consequences not at all.

    faults       `diagnose`: the whole procedure, and the findings that have no correction
    residuals    the joint fit's residuals, and the likelihood ratio
    detectors/   one kind of evidence a file, each of which proposes `hypotheses`
    search       which hypotheses are tested, and which is accepted
    periods      when a meter's fault began and ended
    corrections  what each kind of fault does to the readings or to the feeder
    thresholds   every limit that decides a finding, with its reason
"""
