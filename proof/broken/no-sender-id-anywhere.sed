# Neither the SUV nor the metadata has a sender ID. An end then reads its own record.
# breaks classical.pv record-origin
# pattern XX
s/derive(prk, suv), sender)\.$/derive(prk, suv), C)./
s/wrap(\(direction(prk, instance, [a-z]*)\), [a-z]*,/wrap(\1, C,/
