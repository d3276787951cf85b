# Keyak's key is a public constant. All connections then share their keystreams.
# breaks classical.pv separate-directions
# pattern IK
s/derive(prk, suv), sender)\.$/extract(empty, empty), sender)./
