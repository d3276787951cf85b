# A link need not have the session's peer key. A stolen session is then enough.
# breaks resume.pv join-needs-key
# pattern IK
s/ suchthat peer = linkPeer//
