import { quote } from 'shlex'
import { programFile } from '#runtime/installation'

export type Shell = 'bash' | 'zsh' | 'fish'

/**
 * Returns the completion script for a shell. Each script passes the line up to the cursor to the program, and has the
 * shell quote the answers. No script evaluates an answer.
 */
export function completionScript(shell: Shell): string {
  const ask = `${quote(process.execPath)} ${quote(programFile)} complete --`
  const scripts = {
    bash: `_slapstack() {
  local word
  COMPREPLY=()
  while IFS= read -r word; do
    COMPREPLY+=("$(printf %q "$word")")
  done < <(${ask} "\${COMP_LINE:0:COMP_POINT}" "$2" 2>/dev/null)
}
complete -o default -F _slapstack slapstack`,
    zsh: `_slapstack() {
  local -a found=(\${(f)"$(${ask} "\${words[1,CURRENT]}" 2>/dev/null)"})
  if (( $#found )); then compadd -- $found; else _files; fi
}
compdef _slapstack slapstack`,
    fish: `function __slapstack
  ${ask} (commandline --current-process --cut-at-cursor) 2>/dev/null
end
complete --command slapstack --no-files --condition 'count (__slapstack) >/dev/null' --arguments '(__slapstack)'`,
  }
  return scripts[shell]
}
