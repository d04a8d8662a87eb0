"""The coefficients of Rodas5P (Steinebach, 2023), an L-stable Rosenbrock method of order 5.

With J the Jacobian at the start y of a step h, stage i solves

    (1 / (h GAMMA) - J) k_i = f(y + sum_j ARGUMENTS[i][j] k_j) + sum_j COUPLINGS[i][j] k_j / h

The last stage is the difference from an embedded solution of order 4, and so estimates the error.
"""

import numpy as np

ORDER = 5
STAGES = 8
GAMMA = 0.21193756319429014

_FIVE = [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946]
_ARGUMENTS = [
    [],
    [3.0],
    [2.849394379747939, 0.45842242204463923],
    [-6.954028509809101, 2.489845061869568, -10.358996098473584],
    [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
    _FIVE,
    [*_FIVE, 1],
    [*_FIVE, 1, 1],
]
# fmt: off
_COUPLINGS = [
    [],
    [-14.155112264123755],
    [-17.97296035885952, -2.859693295451294],
    [147.12150275711716, -1.41221402718213, 71.68940251302358],
    [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
    [24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471],
    [30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783, -19.097331116725623,
     -28.087943162872662],
    [37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047, -40.06618937091002,
     -54.66780262877968, -9.48861652309627],
]
DENSE_OUTPUT = np.array([
    [*_FIVE, 1, 1, 1],
    [25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204, 0.524948541321073,
     1.1241088310450404, 0.4272876194431874, -0.17202221070155493],
    [-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796, 20.176138334709044,
     15.98066361424651, -6.789040303419874, -6.710236069923372],
    [11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643, -52.072871366152654,
     -59.78993625266729, -0.15582684282751913, 4.883087185713722],
])
"""The weights of the stages in each of the terms of `DenseOutput`. The first term is the change over the step."""
# fmt: on

# A stiff unknown can be right at both ends of a long step and wrong between them. So one more row, in the form of a
# stage, finds the defect f(u) - u' of the dense output u in the middle of the step, and turns it into an error.
_MIDDLE_VALUE, _MIDDLE_SLOPE = np.array([1 / 2, 1 / 4, 1 / 8, 1 / 16]), np.array([1, 0, 1 / 4, 1 / 4])
ARGUMENTS, COUPLINGS = (
    np.array([*(row + [0] * (STAGES - len(row)) for row in rows), (last[:, None] * DENSE_OUTPUT).sum(axis=0)])
    for rows, last in ((_ARGUMENTS, _MIDDLE_VALUE), (_COUPLINGS, -_MIDDLE_SLOPE))
)
