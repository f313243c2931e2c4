"""The columns of MATPOWER's matrices, under MATPOWER's names but counted from 0, and the codes that they hold."""

# mpc.bus
BUS_I = 0
BUS_TYPE = 1
PD = 2
QD = 3
GS = 4
BS = 5
BUS_AREA = 6
BASE_KV = 9

# The values of BUS_TYPE.
PQ = 1
PV = 2
REFERENCE = 3
ISOLATED = 4

# mpc.gen
GEN_BUS = 0
QG = 2
QMAX = 3
QMIN = 4
VG = 5
GEN_STATUS = 7
PMAX = 8
PMIN = 9

# mpc.branch
F_BUS = 0
T_BUS = 1
BR_R = 2
BR_X = 3
BR_B = 4
RATE_A = 5
TAP = 8
SHIFT = 9
BR_STATUS = 10
ANGMIN = 11
ANGMAX = 12

# mpc.gencost and mpc.dclinecost
MODEL = 0
NCOST = 3
COST = 4

# The values of MODEL.
PW_LINEAR = 1
POLYNOMIAL = 2

# mpc.dcline, which begins with F_BUS and T_BUS. The prefix DC_ keeps these apart from the names above.
DC_STATUS = 2
DC_VF = 7
DC_VT = 8
DC_PMIN = 9
DC_PMAX = 10
DC_LOSS0 = 15
DC_LOSS1 = 16
