"""Optima of the AC dispatch with fixed voltage set-points and no reactive limits.

Found by Ipopt on the full power flow equations, with a tolerance of 1e-9.
"""

from typing import NamedTuple


class Row(NamedTuple):
    case: str
    limits: str
    load_scale: float
    q_scale: float
    cost: float
    price_at_slack: float

    @property
    def options(self):
        limits = {"line_limits": False} if self.limits == "off" else {"flow_limit": self.limits}
        return {"load_scale": self.load_scale, "q_scale": self.q_scale, **limits}

    def __str__(self):
        return f"{self.case}-{self.limits}-{self.load_scale}"


SMALL = [
    Row("bus10", "off", 1.0, 1.0, 3161.6135, 9.5855),
    Row("bus10", "off", 1.1, 1.05, 3500.5001, 9.7191),
    Row("bus10", "off", 1.25, 1.1, 4018.5115, 9.9524),
    Row("bus10", "off", 1.5, 1.3, 4924.8064, 10.6722),
    Row("bus10", "mw", 1.0, 1.0, 3191.4191, 8.7996),
    Row("ieee30", "off", 1.0, 1.0, 802.478708, 3.3251),
    Row("ieee30", "off", 1.1, 1.0, 907.8142, 3.4255),
    Row("ieee30", "off", 1.2, 1.0, 1017.0518, 3.5234),
    Row("ieee30", "off", 1.3, 1.0, 1130.2364, 3.6212),
    Row("ieee30", "mw", 1.0, 1.0, 802.478708, 3.3251),
    Row("ieee30", "mw", 1.3, 1.0, 1134.2173, 3.4527),
    Row("saadat26", "off", 1.0, 1.0, 15446.7507, 13.2582),
    Row("saadat5", "off", 1.0, 1.0, 1596.3302, 7.4851),
    Row("pandapower:case9", "off", 1.0, 1.0, 5316.0408, 24.9163),
    Row("pandapower:case14", "off", 1.0, 1.0, 8079.9855, 36.7588),
    Row("pandapower:case30", "off", 1.0, 1.0, 576.167808, 3.7488),
    Row("pandapower:case_ieee30", "off", 1.0, 1.0, 8905.3939, 36.364),
    Row("pandapower:case39", "off", 1.0, 1.0, 41885.2988, 13.8323),
    Row("pandapower:case57", "off", 1.0, 1.0, 41966.0283, 42.4885),
    Row("pandapower:case89pegase", "off", 1.0, 1.0, 5822.1564, 1.0),
    Row("pglib:case3_lmbd", "off", 1.0, 1.0, 5707.3319, 33.3107),
    Row("pglib:case3_lmbd", "mva", 1.0, 1.0, 6137.7691, 43.43),
    Row("pglib:case5_pjm", "off", 1.0, 1.0, 15036.9774, 29.8357),
    Row("pglib:case5_pjm", "mva", 1.0, 1.0, 17704.2504, 39.6485),
    Row("pglib:case14_ieee", "off", 1.0, 1.0, 2201.3241, 7.921),
    Row("pglib:case14_ieee", "mva", 1.0, 1.0, 2201.3241, 7.921),
    Row("pglib:case24_ieee_rts", "off", 1.0, 1.0, 63583.4281, 49.7134),
    Row("pglib:case24_ieee_rts", "mva", 1.0, 1.0, 63583.4281, 49.7134),
    Row("pglib:case30_as", "off", 1.0, 1.0, 809.693716, 3.3108),
    Row("pglib:case30_as", "mva", 1.0, 1.0, 812.255158, 3.1758),
    Row("pglib:case30_ieee", "off", 1.0, 1.0, 6749.9966, 48.4212),
    Row("pglib:case30_ieee", "mva", 1.0, 1.0, 8571.6307, 18.4215),
    Row("pglib:case39_epri", "off", 1.0, 1.0, 133962.6271, 32.0766),
    Row("pglib:case39_epri", "mva", 1.0, 1.0, 138453.4063, 34.618),
    Row("pglib:case57_ieee", "off", 1.0, 1.0, 37714.0595, 34.8724),
    Row("pglib:case57_ieee", "mva", 1.0, 1.0, 37714.0595, 34.8724),
]
# 118 to 800 buses.
MEDIUM = [
    Row("pandapower:case118", "off", 1.0, 1.0, 130167.4551, 37.5943),
    Row("pandapower:case_illinois200", "off", 1.0, 1.0, 36804.2716, 18.7299),
    Row("pandapower:case300", "off", 1.0, 1.0, 720771.6885, 41.6573),
    Row("pandapower:iceland", "off", 1.0, 1.0, 7231.2625, 9.641),
    Row("pglib:case118_ieee", "off", 1.0, 1.0, 97373.2409, 25.7584),
    Row("pglib:case118_ieee", "mva", 1.0, 1.0, 97871.3264, 25.7584),
    Row("pglib:case162_ieee_dtc", "off", 1.0, 1.0, 83352.8499, 18.7943),
    Row("pglib:case162_ieee_dtc", "mva", 1.0, 1.0, 106973.0927, 6.1117),
    Row("pglib:case300_ieee", "off", 1.0, 1.0, 522610.7216, 28.1111),
    Row("pglib:case300_ieee", "mva", 1.0, 1.0, 550085.6275, 29.3084),
    Row("pglib:case500_goc", "off", 1.0, 1.0, 456972.8953, 48.6598),
    Row("pglib:case500_goc", "mva", 1.0, 1.0, 457535.9039, 48.6742),
    Row("pglib:case793_goc", "off", 1.0, 1.0, 255434.7705, 2.7454),
    Row("pglib:case793_goc", "mva", 1.0, 1.0, 264735.1954, 1.2519),
]
LARGE = [
    Row("pandapower:case1354pegase", "off", 1.0, 1.0, 74123.4955, 0.9976),
    Row("pandapower:case1888rte", "off", 1.0, 1.0, 59595.7606, 1.0247),
    Row("pandapower:case2869pegase", "off", 1.0, 1.0, 134094.6716, 0.9973),
    Row("pandapower:case9241pegase", "off", 1.0, 1.0, 316077.8533, 0.997),
    Row("pglib:case1354_pegase", "off", 1.0, 1.0, 1219187.5282, 24.9779),
    Row("pglib:case1354_pegase", "mva", 1.0, 1.0, 1269248.1957, 27.4554),
    Row("pglib:case2000_goc", "off", 1.0, 1.0, 977140.4013, 35.4209),
    Row("pglib:case2000_goc", "mva", 1.0, 1.0, 977189.8132, 34.7992),
    Row("pglib:case2383wp_k", "off", 1.0, 1.0, 1869752.4117, 135.3004),
    Row("pglib:case2383wp_k", "mva", 1.0, 1.0, 1898312.8229, 128.73),
    Row("pglib:case2869_pegase", "off", 1.0, 1.0, 2435054.3422, 25.1615),
    Row("pglib:case2869_pegase", "mva", 1.0, 1.0, 2483261.6372, 25.8796),
]
