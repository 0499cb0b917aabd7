"""Full-information estimators: their stages in CasADi, the lower solvers, and the adjoint."""
