#!/bin/sh
# Reads serial numbers, one a line, as a barcode scanner types them. Extra arguments go to labcal run.
count=0
while IFS= read -r serial; do
    count=$((count + 1))
    labcal run bench.toml --sequence production --dut="$serial" --db units.db --no-report \
        --out "runs/$(date +%Y%m%d-%H%M%S)-$$-$count" "$@" </dev/null
    case $? in
        0) printf 'PASS %s\n' "$serial" ;;
        1) printf 'FAIL %s\n' "$serial" ;;
        *) printf 'Check the bench, then test %s again.\n' "$serial"; exit 3 ;;
    esac
done
