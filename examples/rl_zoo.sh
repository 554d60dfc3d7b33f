#!/bin/sh
# RL Zoo. It rejects the `module:Id` form, so the package is named with --gym-packages.
exec python -m rl_zoo3.train --algo ppo --env NomaUplink-v0 --gym-packages nomagym \
    --conf-file "$(dirname "$0")/rl_zoo.yml" --env-kwargs scenario:"'paper-12'" ttis:1 \
    --eval-freq 1024 --seed 0 --log-folder runs/zoo
