"""M-estimators of a Q that is a factor model, a Kronecker product or a Toeplitz matrix.

For centred rows xᵢ with weights wᵢ that sum to 1, and dᵢ = xᵢᴴQ⁻¹xᵢ, each minimises

    f(Q) = (1 − ρ) Σ wᵢ loss(dᵢ) + ρ p log(tr Q⁻¹ / p) + log det Q

over the matrices of its structure. The second term is the shrinkage penalty of Wiesel (2012).
"""
