"""`st.convert`: models of torch, SpikingJelly and snnTorch, with our layers in place of theirs."""
