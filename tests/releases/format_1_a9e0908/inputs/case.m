function mpc = two_buses
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
1 3 0 0 0 0 1 1 0 110 1 1.1 0.9;
2 1 10 0 0 0 1 1 0 110 1 1.1 0.9;
];
mpc.gen = [
1 0 0 0 0 1 100 1 40 0;
2 0 0 0 0 1 100 1 40 0;
];
mpc.branch = [
1 2 0 0.1 0 9 0 0 0 0 1 -360 360;
];
mpc.gencost = [
2 0 0 3 1 10 0;
2 0 0 3 2 40 0;
];
