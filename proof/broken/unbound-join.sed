# A proof is not bound to its link. One that was seen on one link then joins another.
# breaks resume.pv join-needs-secret
# pattern IK
s/(r, attempt, export(prk, bindingLabel))/(r, attempt)/
