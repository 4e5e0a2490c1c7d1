const SECRET_NAME = /pass(word|phrase|wd)|secret|token|credential|private|auth-url|(^|[-_])(pass|pwd?|key)$/i
/** It names a published key, and is none. */
const FOLLOWED_KEY = 'url-key'
const PASSWORD_IN_URL = /:\/\/[^/\s:@]*:[^/\s]+@|[?&](password|token|key|auth)=[^&\s]/i
const SECRET_IN_JSON = /(pass(word|phrase|wd)|secret|token)"\s*:/i

export function holdsPrivateKey(text: string): boolean {
  return /PRIVATE KEY( BLOCK)?-----/i.test(text)
}

/** No schema marks published values, so this goes by name and looks. */
export function looksSecret(key: string, value: string): boolean {
  if (SECRET_NAME.test(key) && key !== FOLLOWED_KEY) return true
  return PASSWORD_IN_URL.test(value) || SECRET_IN_JSON.test(value) || holdsPrivateKey(value)
}
