function mpc = case
% saadat5, as dispatched by kronflow
mpc.kronflow_format_version = 1;
mpc.version = '2';
mpc.baseMVA = 100;

%	bus_i	type	Pd	Qd	Gs	Bs	area	Vm	Va	baseKV	zone	Vmax	Vmin
mpc.bus = [
	1	3	0	0	0	0	1	1.06	0	100	1	Inf	0;
	2	2	20	10	0	0	1	1.045	-0.43765041046605	100	1	Inf	0;
	3	2	20	15	0	0	1	1.03	-0.79415279637232	100	1	Inf	0;
	4	1	50	30	0	0	1	1.0186289988737	-1.4782273103464	100	1	Inf	0;
	5	1	60	40	0	0	1	0.99013706963256	-2.9224541406203	100	1	Inf	0;
];

%	bus	Pg	Qg	Qmax	Qmin	Vg	mBase	status	Pmax	Pmin	Pc1	Pc2	Qc1min	Qc1max	Qc2min	Qc2max	ramp_agc	ramp_10	ramp_30	ramp_q	apf
mpc.gen = [
	1	30.320480928876	23.560928393638	50	10	1.06	100	1	85	10	0	0	0	0	0	0	0	0	0	0	0;
	2	67.95956013751	31.374580238331	50	10	1.045	100	1	80	10	0	0	0	0	0	0	0	0	0	0	0;
	3	53.9217054045	15.744454909031	40	10	1.03	100	1	70	10	0	0	0	0	0	0	0	0	0	0	0;
];

%	fbus	tbus	r	x	b	rateA	rateB	rateC	ratio	angle	status	angmin	angmax
mpc.branch = [
	1	2	0.02	0.06	0.06	0	0	0	0	0	1	-360	360;
	1	3	0.08	0.24	0.05	0	0	0	0	0	1	-360	360;
	2	3	0.06	0.18	0.04	0	0	0	0	0	1	-360	360;
	2	4	0.06	0.18	0.04	0	0	0	0	0	1	-360	360;
	2	5	0.04	0.12	0.03	0	0	0	0	0	1	-360	360;
	3	4	0.01	0.03	0.02	0	0	0	0	0	1	-360	360;
	4	5	0.08	0.24	0.05	0	0	0	0	0	1	-360	360;
];

%	model	startup	shutdown	n
mpc.gencost = [
	2	0	0	3	0.008	7	200;
	2	0	0	3	0.009	6.3	180;
	2	0	0	3	0.007	6.8	140;
];

mpc.bus_name = {
	'1';
	'2';
	'3';
	'4';
	'5';
};

mpc.gen_name = {
	'1';
	'2';
	'3';
};

mpc.branch_name = {
	'1';
	'2';
	'3';
	'4';
	'5';
	'6';
	'7';
};
