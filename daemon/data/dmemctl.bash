# shellcheck shell=bash

# The words from index $1 on are those after "run".
_dmemctl_run() {
    local current=${COMP_WORDS[COMP_CWORD]} choices i

    for ((i = $1; i < COMP_CWORD; i++)); do
        case ${COMP_WORDS[i]} in
        --) ((++i)) && break ;;
        --idle | --working-set | --socket) [[ ${COMP_WORDS[++i]} == = ]] && ((++i)) ;;
        -*) ;;
        *) break ;;
        esac
    done
    if ((i > COMP_CWORD)); then
        case " ${COMP_WORDS[*]:COMP_CWORD-2:2} " in
        *' --idle ' | ' --idle = ') choices='500ms 30s 5m 2h' ;;
        *' --working-set ' | ' --working-set = ') choices='256M 512M 1G 25%' ;;
        *) compopt -o default ;;
        esac
        mapfile -t COMPREPLY < <(compgen -W "${choices:-}" -- "${current#=}")
    elif ((i == COMP_CWORD)) && [[ $current == -* ]]; then
        mapfile -t COMPREPLY < <(compgen -W '--idle --working-set --help' -- "$current")
    elif declare -F _command_offset >/dev/null; then
        _command_offset "$i"
    elif ((i == COMP_CWORD)); then
        mapfile -t COMPREPLY < <(compgen -c -- "$current")
    else
        compopt -o default
    fi
}

_dmemctl() {
    local previous=${COMP_WORDS[COMP_CWORD - 1]} command='' socket=() choices='' i

    for ((i = 1; i < COMP_CWORD; i++)); do
        case ${COMP_WORDS[i]} in
        --socket) socket=(--socket "${COMP_WORDS[++i]}") ;;
        -*) ;;
        *) command=${command:-${COMP_WORDS[i]}} ;;
        esac
        if [[ $command == run ]]; then
            _dmemctl_run $((i + 1))
            return
        fi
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
