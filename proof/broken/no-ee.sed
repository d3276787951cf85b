# The token ee is left out. Static keys that are stolen after the handshake then give
# its keys, once ML-KEM falls.
# breaks classical.pv secrecy record-origin
# pattern IK
s/mixKey(\(mixEphemeral(mixHash(n2, payload1), psk, [a-z()]*)\), [a-z]*DH(e, re))/\1/
# ProVerif's traces steal as early as they can, which the queries excuse. So the next edit
# makes thefts and records wait until the handshakes are over.
s/event Stolen(public(s));\|in(net, record: bitstring);/phase 1; &/
