# The offer is not hashed. The server then chooses from one that the attacker wrote.
# breaks classical.pv client-agreement
# pattern XX
s/mixHash(n1, payload1)/n1/
