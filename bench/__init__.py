"""Each case times jwc beside a baseline in one run, and checks the answers."""
