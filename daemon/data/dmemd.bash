# shellcheck shell=bash
_dmemd() {
    local word=${COMP_WORDS[COMP_CWORD]}

    case ${COMP_WORDS[COMP_CWORD - 1]} in
    --config | --socket) compopt -o default ;;
    --budget) mapfile -t COMPREPLY < <(compgen -W auto -- "$word") ;;
    *) mapfile -t COMPREPLY < <(compgen -W '--config --socket --budget --check --help --version' -- "$word") ;;
    esac
}
complete -F _dmemd dmemd
