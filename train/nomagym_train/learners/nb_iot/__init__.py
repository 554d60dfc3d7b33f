"""The learner of NB-IoT's grants."""
