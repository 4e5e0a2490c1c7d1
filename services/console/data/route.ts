import { Store, useStore } from './store.ts'

type Options = Record<string, string | undefined>

/** It lies after the "#", such as `#/services/shop?tab=logs`. */
export interface Route {
  segments: string[]
  options: Options
}

function decoded(segment: string): string {
  try {
    return decodeURIComponent(segment)
  } catch {
    return segment
  }
}

function currentRoute(): Route {
  const [path = '', ...query] = location.hash.slice(1).split('?')
  const options = Object.fromEntries(new URLSearchParams(query.join('?')))
  return { segments: path.split('/').filter(Boolean).map(decoded), options }
}

const route = new Store(currentRoute())
addEventListener('hashchange', () => route.set(currentRoute()))

export function useRoute(): Route {
  return useStore(route)
}

export function linkTo(segments: string[], options: Options = {}): string {
  const query = new URLSearchParams(Object.entries(options).flatMap(([key, value]) => (value ? [[key, value]] : [])))
  return `#/${segments.map(encodeURIComponent).join('/')}${query.size > 0 ? `?${query}` : ''}`
}

export function serviceLink(service: { title: string; owner?: string; shared?: boolean }, tab?: string): string {
  return linkTo([service.shared ? 'sites' : 'services', service.title], { owner: service.owner, tab })
}

export function go(link: string): void {
  location.hash = link
}

/** Leaves no entry in the history. */
export function replaceWith(link: string): void {
  history.replaceState(null, '', link)
  route.set(currentRoute())
}
