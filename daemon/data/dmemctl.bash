# shellcheck shell=bash
_dmemctl() {
    local previous=${COMP_WORDS[COMP_CWORD - 1]} command='' socket=() choices='' i

    for ((i = 1; i < COMP_CWORD; i++)); do
        case ${COMP_WORDS[i]} in
        --socket) socket=(--socket "${COMP_WORDS[++i]}") ;;
        -*) ;;
        *) command=${command:-${COMP_WORDS[i]}} ;;
        esac
    done
    case $command/$previous in
    */--socket) compopt -o default ;;
    /*) choices="$("$1" --help | sed -n 's/^  \([a-z][a-z]*\) .*/\1/p') --socket --help --version" ;;
    report/--html | report/--perfetto) compopt -o default ;;
    report/*)
        [[ ${COMP_WORDS[COMP_CWORD]} == -* ]] && choices='--html --perfetto'
        compopt -o default
        ;;
    status/status) choices=--json ;;
    focus/focus | trim/trim)
        choices=$("$1" "${socket[@]}" status 2>/dev/null | sed -n 's/^ *\([0-9]*\) \(yes\|no\) .*/\1/p')
        ;;
    status/* | top/* | focus/* | trim/* | doctor/*) ;;
    *) compopt -o default ;;
    esac
    mapfile -t COMPREPLY < <(compgen -W "$choices" -- "${COMP_WORDS[COMP_CWORD]}")
}
complete -F _dmemctl dmemctl
