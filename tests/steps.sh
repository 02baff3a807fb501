# shellcheck shell=bash
# Runs named steps and counts their results, for tests/run and .ci/run. A failure stops nothing.

passed=0 failed=0 skipped=0
summary=() failures=()

# record NAME START PASSED FAILED SKIPPED
record() {
    local verdict=ok line

    (($4 == 0)) || verdict=FAILED
    passed=$((passed + $3)) failed=$((failed + $4)) skipped=$((skipped + $5))
    printf -v line '%-6s  %-44s %4d s' $verdict "$1" $((SECONDS - $2))
    (($3 + $4 + $5 <= 1)) || line+="   passed $3, failed $4, skipped $5"
    summary+=("$line")
}

heading() {
    printf '\n== %s\n' "$1"
}

# check NAME COMMAND...: one test, which passes if the command does.
check() {
    local name=$1 start=$SECONDS

    shift
    heading "$name"
    if "$@"; then
        record "$name" "$start" 1 0 0
    else
        record "$name" "$start" 0 1 0
    fi
}

# What went wrong, to repeat at the end of a log that is too long to read or to keep.
list_failures() {
    awk -v step="$1" '/^failure: / { print; next }
        /^\[FAIL\]|^\[----\] +[^ ]|Sanitizer: |: runtime error: |during its setup or teardown/ {
            print "failure: " step ": " substr($0, 1, 400) }' | head -n 20
}

# tally NAME COUNTER COMMAND...: many tests. COUNTER reads the command's output and prints how many
# passed, failed and were skipped. A command that fails, or tests nothing, is never a success.
tally() {
    local name=$1 counter=$2 start=$SECONDS log status good bad absent

    shift 2
    heading "$name"
    log=$(mktemp)
    "$@" 2>&1 | tee "$log"
    status=${PIPESTATUS[0]}
    read -r good bad absent < <("$counter" <"$log")
    mapfile -t -O ${#failures[@]} failures < <(list_failures "$name" <"$log")
    rm -f "$log"
    good=${good:-0} bad=${bad:-0} absent=${absent:-0}
    if ((bad == 0 && (status != 0 || good + absent == 0))); then
        bad=1
    fi
    record "$name" "$start" "$good" "$bad" "$absent"
}

# The counter for a script that ends with conclude.
count_conclusion() {
    sed -nE '$s/^([0-9]+) passed, ([0-9]+) failed(, ([0-9]+) skipped)?$/\1 \2 \4/p'
}

# Prints the results, and fails if any step did.
conclude() {
    local line="$passed passed, $failed failed"

    ((skipped == 0)) || line+=", $skipped skipped"
    heading "Summary, after $SECONDS s"
    printf '%s\n' "${summary[@]}" "${failures[@]}" "" "$line"
    ((failed == 0))
}
