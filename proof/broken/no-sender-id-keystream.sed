# The SUV has no sender ID. Both directions then have one keystream.
# breaks classical.pv separate-directions
# pattern IK
s/derive(prk, suv), sender)\.$/derive(prk, suv), C)./
