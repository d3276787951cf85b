# The token es is left out. The client's own key then lets a thief pose as its server.
# breaks classical.pv client-agreement
# pattern IK
s/let n1 = mixKey(\(.*\), [a-z]*DH([es], r[es])) in/let n1 = \1 in/
