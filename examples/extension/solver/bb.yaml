# Proximal gradient with the Barzilai-Borwein step
_target_: barzilai_borwein.BarzilaiBorwein
first_length: 1.0 # of the first step
