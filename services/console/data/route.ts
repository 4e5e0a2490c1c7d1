import { useStore, ValueStore } from './store.ts'

type QueryParameters = Record<string, string | undefined>

/** The part of the page's URL after the "#", such as `#/services/shop?tab=logs`. */
export interface HashRoute {
  segments: string[]
  options: QueryParameters
}

function decodeSegment(segment: string): string {
  try {
    return decodeURIComponent(segment)
  } catch {
    return segment
  }
}

function currentRoute(): HashRoute {
  const [path = '', ...query] = location.hash.slice(1).split('?')
  const options = Object.fromEntries(new URLSearchParams(query.join('?')))
  return { segments: path.split('/').filter(Boolean).map(decodeSegment), options }
}

const route = new ValueStore(currentRoute())
addEventListener('hashchange', () => route.set(currentRoute()))

export function useRoute(): HashRoute {
  return useStore(route)
}

export function linkTo(segments: string[], options: QueryParameters = {}): string {
  const query = new URLSearchParams(Object.entries(options).flatMap(([key, value]) => (value ? [[key, value]] : [])))
  return `#/${segments.map(encodeURIComponent).join('/')}${query.size > 0 ? `?${query}` : ''}`
}

export function serviceLink(service: { title: string; owner?: string; shared?: boolean }, tab?: string): string {
  return linkTo([service.shared ? 'sites' : 'services', service.title], { owner: service.owner, tab })
}

export function navigate(link: string): void {
  location.hash = link
}

/** Navigates to `link` without adding an entry to the browser's history. */
export function redirect(link: string): void {
  history.replaceState(null, '', link)
  route.set(currentRoute())
}
