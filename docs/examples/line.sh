#!/bin/sh
# Reads serial numbers, one a line, as a barcode scanner types them. Extra arguments go to labcal run.
count=0
while read -r serial || [ -n "$serial" ]; do
    serial=$(printf '%s' "$serial" | tr -d '\r')
    [ -n "$serial" ] || continue
    count=$((count + 1))
    out="runs/$(date +%Y%m%d-%H%M%S)-$$-$count"
    labcal run bench.toml --sequence production --dut="$serial" --db units.db --no-report --out "$out" "$@" </dev/null
    case $? in
        0) grep -q '^  "judged": true' "$out/result.json" && verdict=PASS || verdict='NOT JUDGED'
           printf '%s %s\n' "$verdict" "$serial" ;;
        1) printf 'FAIL %s\n' "$serial" ;;
        2) printf 'Not tested: see the message above, and scan again.\n' ;;
        *) printf 'No verdict. Check the bench, then test %s again.\n' "$serial"; exit 3 ;;
    esac
done
