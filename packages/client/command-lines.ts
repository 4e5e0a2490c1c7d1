import { quote } from 'shlex'

/** Ready to paste, whatever the title holds. `me` is who will run it. */
export function serviceCommand(verb: string, { title, owner }: { title: string; owner: string }, me?: string): string {
  const words = [...(owner === me ? [] : ['--owner', owner]), ...(title.startsWith('-') ? ['--'] : []), title]
  return `slapstack ${verb} ${words.map(quote).join(' ')}`
}

/** What an enrolment token is used with. The capitals are for people to fill in. */
export function nodeCommand(masterUrl: string): string {
  return `slapstack node --master-url ${masterUrl} --ca-file CA_FILE --token-file FILE --dir FOLDER --address IP...`
}

export function loginCommand(masterUrl: string): string {
  return `slapstack login --master-url ${masterUrl} --ca-file CA_FILE --token TOKEN`
}
