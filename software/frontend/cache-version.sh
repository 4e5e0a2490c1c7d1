# Prints the major version of Traffic Server as JSON: 0 if it is not installed, or does not run.
major=$(traffic_server --version 2>/dev/null | sed -n 's/^Traffic Server \([0-9][0-9]*\)\..*/\1/p')
echo "{\"major\": ${major:-0}}"
