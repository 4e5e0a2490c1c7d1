import { formatHost } from '#runtime/formats/hosts'
import type { StorageCipher } from '#runtime/storage/cipher'

// A stored value has a placeholder wherever it held a secret, or the address of a link's forwarder. A placeholder stands
// between two control characters, which no caller can send. That of a secret carries its own ciphertext, so the value
// reads the same after the secret has changed.

const MARK = '\u0001'

type Placeholder = { secret: string; encrypted: Buffer } | { port: string }

function parse(text: string): Placeholder {
  const [kind, name = '', encrypted = ''] = text.split(':')
  return kind === 'link' ? { port: name } : { secret: name, encrypted: Buffer.from(encrypted, 'base64url') }
}

export function secretPlaceholder(cipher: StorageCipher, name: string, text: string): string {
  return `${MARK}secret:${name}:${cipher.encryptRepeatably(name, text).toString('base64url')}${MARK}`
}

export function linkPlaceholder(port: number): string {
  return `${MARK}link:${port}${MARK}`
}

function replacePlaceholders(value: string, replace: (placeholder: Placeholder) => string): string {
  if (!value.includes(MARK)) return value
  return value
    .split(MARK)
    .map((piece, index) => (index % 2 === 1 ? replace(parse(piece)) : piece))
    .join('')
}

export function secretsIn(value: string): { secret: string; encrypted: Buffer }[] {
  const placeholders = value
    .split(MARK)
    .filter((_piece, index) => index % 2 === 1)
    .map(parse)
  return placeholders.filter((placeholder) => 'secret' in placeholder)
}

export function hasPlaceholder(value: string): boolean {
  return value.includes(MARK)
}

/** Replaces a text by a placeholder, wherever it is not part of another placeholder. */
export function withPlaceholder(value: string, text: string, placeholder: string): string {
  if (!value.includes(text)) return value
  const pieces = value.split(MARK)
  return pieces.map((piece, index) => (index % 2 === 1 ? piece : piece.split(text).join(placeholder))).join(MARK)
}

/** Returns a stored value as people see it. */
export function masked(value: string): string {
  return replacePlaceholders(value, (found) => ('port' in found ? `[link]:${found.port}` : `[secret ${found.secret}]`))
}

/** Returns a stored value as an instance with this address gets it. The cipher is needed only if it holds a secret. */
export function revealed(value: string, address: string, cipher: StorageCipher | undefined): string {
  return replacePlaceholders(value, (found) => {
    if ('port' in found) return `${formatHost(address)}:${found.port}`
    if (!cipher) throw new Error(`There is no key for the secret ${found.secret}.`)
    return cipher.decrypt(found.secret, found.encrypted)
  })
}
