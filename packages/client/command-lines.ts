import { quote } from 'shlex'
import type { EnrolmentToken } from '#types/identity'

/** Ready to paste, whatever the title holds. `me` is who will run it. */
export function serviceCommand(verb: string, { title, owner }: { title: string; owner: string }, me?: string): string {
  const words = [...(owner === me ? [] : ['--owner', owner]), ...(title.startsWith('-') ? ['--'] : []), title]
  return `slapstack ${verb} ${words.map(quote).join(' ')}`
}

type Invitation = Pick<EnrolmentToken, 'masterUrl' | 'token'>

export function joinCommand({ masterUrl, token }: Invitation): string {
  return `slapstack join ${quote(masterUrl)} ${token}`
}

export function loginCommand({ masterUrl, token }: Invitation): string {
  return `slapstack login --master-url ${quote(masterUrl)} --token ${token}`
}
